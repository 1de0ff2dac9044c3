"""What the data alone show of their flaws, before any image is made."""

from dataclasses import replace

import numpy as np

from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.measurement import Rays
from astra_ep.measurement.bad_views import stray_views
from astra_ep.measurement.calibration import NAMES, Calibration
from astra_ep.measurement.calibration.air import NO_AIR, colour_of, find_air
from astra_ep.measurement.calibration.drift import Drift
from astra_ep.measurement.calibration.known import Known
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.watch import Watch
from astra_ep.measurement.causes import gaps_between_rays, plain_mistake
from astra_ep.measurement.directions import Translations
from astra_ep.measurement.noise import shows_counting
from astra_ep.measurement.truncation import beyond_grid, find_truncation
from astra_ep.notes import Note
from astra_ep.options import Options

_LEAST_VIEWS, _LEAST_COLUMNS = 5, 16
_COUNTING = Note(
    "noise_model",
    "the noise grows with the signal, as that of counts does, so 'emission' was chosen; "
    "noise_model='gaussian' weighs all rays alike",
    warns=True,
)


def wish_of(options: Options) -> Known:
    """Return what the option ``calibrate`` stands for. The preset and exact data seek nothing."""
    wish = options.calibrate
    if isinstance(wish, Known):
        return wish
    if not isinstance(wish, str) or wish == "none" or (wish == "auto" and _trusts_data(options)):
        return Known({})
    return Known({}, frozenset(NAMES if wish == "auto" else wish.split("+")), wish != "auto")


def screened(inputs: Inputs, options: Options) -> Inputs:
    """Return the inputs without their bad views, with a calibration to start from, and notes."""
    wish, recorded = wish_of(options), inputs.recorded
    inputs = replace(inputs, recorded=None)
    if recorded is None:
        if wish.asked or wish.values:
            raise ValueError(
                "calibrate: it needs data of (views, columns) or (rows, views, columns), got the "
                f"shape {inputs.sinogram.operator.data_shape}; give the sinogram its shape"
            )
        return replace(inputs, truncation=find_truncation(inputs.sinogram))
    wish.check(recorded.shape)
    if not inputs.sinogram.signal:
        return inputs
    bad = wish.values.get("bad_views", np.zeros(0, int))
    if options.robust and not _trusts_data(options):
        bad = np.union1d(bad, stray_views(recorded)).astype(int)
    if len(bad):
        recorded[:, bad] = np.nan
        kept, old = np.isfinite(recorded).ravel(), inputs.sinogram
        sinogram = replace(old, values=old.values * kept, weights=old.weights * kept)
        inputs = replace(inputs, sinogram=sinogram, bad_views=tuple(map(int, bad)))
    notes = [*inputs.notes, gaps_between_rays(inputs.sinogram, inputs.grid)]
    said = options.noise_model, options.weights, options.noise_std, options.preset
    if all(each is None for each in said) and shows_counting(recorded):
        inputs, notes = replace(inputs, noise_model="emission"), [*notes, _COUNTING]
    mistake = plain_mistake(recorded)
    inputs = replace(inputs, notes=tuple(filter(None, [*notes, mistake])))
    small = recorded.shape[1] < _LEAST_VIEWS or recorded.shape[2] < _LEAST_COLUMNS
    if (mistake or small) and not wish.asked:
        wish = replace(wish, sought=frozenset())
    blur = max(options.smoothing or 0.0, (options.blur or 0.0) / 2)  # of the noise
    inputs = _with_calibration(inputs, recorded, wish, blur)
    return replace(inputs, truncation=None) if mistake else inputs


def _trusts_data(options: Options) -> bool:
    return bool(options.preset) or options.noise_std == 0


def _with_calibration(inputs: Inputs, recorded: np.ndarray, wish: Known, blur: float) -> Inputs:
    sinogram, sought = inputs.sinogram, wish.sought
    rays = Rays(*(each.reshape(recorded.shape) for each in (sinogram.values, sinogram.weights)))
    translations = Translations(sinogram.operator, inputs.grid)
    rings = Rings.shown_by(rays, wish.asked, translations) if "rings" in sought else None
    air = find_air(recorded, blur) if "drift" in sought else NO_AIR
    level = air.level * (air.evident or (wish.asked and air.plateau))
    offsets = wish.values.get("drift", np.full(recorded.shape[1], air.level * air.plateau))
    if offsets.any():  # a background would pass for a shadow
        recorded = recorded - offsets[:, None].astype(recorded.dtype)
        sinogram = replace(sinogram, values=np.where(sinogram.weights > 0, recorded.ravel(), 0))
    truncation = beyond_grid(recorded, sinogram) or find_truncation(sinogram)
    whole = not truncation or truncation.may_be_the_axis
    if truncation and not (whole or truncation.padded or wish.asked):
        sought &= {"rings"}  # what lies outside the grid would pass for any of the others
    elif not (whole or wish.asked):
        sought -= {"hardening", "scatter"}  # and what lies beyond the detector, for cupping
    if skipped := "+".join(sorted(wish.sought - sought)):
        text = f"{skipped!r} was not sought, since what lies outside the field of view can feign it"
        inputs = replace(inputs, notes=(*inputs.notes, Note("calibrate", text)))
    watch = Watch(
        names=sought - {"rings"},
        asked=wish.asked,
        translations=translations,
        air=air,
        whole=whole,
        ring_size=rings.size if rings else 0.0,
        colour=colour_of(blur),
    )
    given = wish.flaws(float(sinogram.values.max())) if wish.values else {}
    flaws = {"drift": Drift(np.zeros(len(offsets)), level, supported=True)} if level else {}
    if "axis" in given and "axis" in watch.names:
        flaws["axis"] = given["axis"]
    active = watch.names or rings or flaws or given
    calibration = Calibration(watch, rings, flaws, given=given, told=wish.told) if active else None
    return replace(inputs, truncation=truncation, calibration=calibration)
