"""What the data alone show of their flaws, before any image is made."""

from dataclasses import replace

import numpy as np

from astra_ep.measurement import Rays
from astra_ep.measurement.bad_views import stray_views
from astra_ep.measurement.calibration import NAMES, Calibration
from astra_ep.measurement.calibration.air import Air, find_air
from astra_ep.measurement.calibration.drift import Drift
from astra_ep.measurement.calibration.gauge import Translations
from astra_ep.measurement.calibration.rings import Rings
from astra_ep.measurement.calibration.watch import Watch
from astra_ep.measurement.causes import plain_mistake
from astra_ep.measurement.truncation import find_truncation
from astra_ep.notes import Note, spans
from astra_ep.options import Options
from astra_ep.presets.inputs import Inputs

_LEAST_VIEWS, _LEAST_COLUMNS = 5, 16


def screened(inputs: Inputs, options: Options, published: bool) -> Inputs:
    """Return the inputs without their bad views, with a calibration to start from, and notes."""
    sinogram, wish = inputs.sinogram, options.calibrate
    asked = isinstance(wish, str) and wish not in ("auto", "none")
    if inputs.recorded is None or not sinogram.signal:
        if asked and inputs.recorded is None:
            raise ValueError(
                f"calibrate: {wish!r} needs data of (views, columns) or (rows, views, columns), "
                f"got the shape {sinogram.operator.data_shape}; give the sinogram that shape"
            )
        return replace(inputs, recorded=None, truncation=find_truncation(sinogram))
    exact = published or options.noise_std == 0
    if options.robust and not exact:
        inputs = _without_bad_views(inputs)
    recorded, sinogram = inputs.recorded, inputs.sinogram
    assert recorded is not None
    mistake = plain_mistake(recorded, sinogram)
    _, views, columns = recorded.shape
    able = not (exact or mistake) and views >= _LEAST_VIEWS and columns >= _LEAST_COLUMNS
    names = set(str(wish).split("+")) if asked else set(NAMES) if able and wish == "auto" else set()

    rays = Rays(*(each.reshape(recorded.shape) for each in (sinogram.values, sinogram.weights)))
    rings = Rings.shown_by(rays, asked) if "rings" in names else None
    air = Air(0.0)
    if "drift" in names:
        air = find_air(recorded)
    level = air.level * (air.evident or (asked and air.plateau))
    clear = (sinogram.values - sinogram.values.dtype.type(air.level * air.plateau)) * (sinogram.weights > 0)
    truncation = find_truncation(replace(sinogram, values=clear) if air.plateau else sinogram)
    if truncation and not truncation.padded and not asked:
        names &= {"rings"}  # what lies outside the grid would pass for any of the others
    translations = Translations(sinogram.operator, inputs.grid)
    watch = Watch(frozenset(names) - {"rings"}, asked, translations, air, not truncation, rings.size if rings else 0)
    flaws = {"drift": Drift(np.zeros(views), level)} if level else {}
    return replace(
        inputs,
        recorded=None,
        truncation=truncation,
        calibration=Calibration(watch, rings, flaws) if watch.names or rings or flaws else None,
        notes=(*inputs.notes, *filter(None, [mistake])),
    )


def _without_bad_views(inputs: Inputs) -> Inputs:
    assert inputs.recorded is not None
    if not len(bad := stray_views(inputs.recorded)):
        return inputs
    recorded, sinogram = inputs.recorded.copy(), inputs.sinogram
    recorded[:, bad] = np.nan
    kept = np.isfinite(recorded).ravel()
    sinogram = replace(sinogram, values=sinogram.values * kept, weights=sinogram.weights * kept)
    text = (
        f"{len(bad)} of {recorded.shape[1]} views are far darker or brighter than those beside "
        f"them, and are left out: {spans(bad)}. robust=False keeps them"
    )
    notes = (*inputs.notes, Note("bad views", text, warns=True))
    return replace(inputs, sinogram=sinogram, recorded=recorded, notes=notes, bad_views=tuple(bad.tolist()))
