"""Take a discrete object for a cylinder, if the data bear that out.

Over a limited arc, a circle fitted to the shadows' edges supplies the two sides that no ray grazes.
But those sides may have a flat, a notch or a bump, which the data do show by the material along the
rays. So the object is reconstructed both ways.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from astra_ep.ep.contest import Trial, Verdict
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.models import make_model
from astra_ep.ep.model import Model, State
from astra_ep.measurement.circle import Circle, fit_circle
from astra_ep.measurement.gain import Gain
from astra_ep.notes import Note
from astra_ep.options import Options
from astra_ep.priors import Prior, SoftLevels

_LEAST_GAIN, _MOST_GAIN = 1.005, 1.1
_RIM = 2.0  # pixels taken as solid just inside the outline
_MOST_ITERATIONS = 40
_WORSE_FIT = 1.25  # the cylinder's noise over that of the free reconstruction
_LEAST_GAP = 3  # pixels along the rim


def proposed(
    model: Model, inputs: Inputs, algorithm: str, options: Options
) -> tuple[Model, list[Trial]]:
    """Return the model to run and its trials: with ``outline=True`` the cylinder needs none."""
    levels = model.tuning.fixed.get("grey_levels")
    own_levels = not isinstance(options.pixel_prior, Prior) and isinstance(
        model.pixel_prior.prior, SoftLevels
    )
    if options.outline is False or not own_levels or (levels is not None and levels[0] != 0):
        return model, []
    circle = fit_circle(inputs.sinogram, inputs.grid, levels and levels[1:], bool(options.outline))
    if circle is None:
        return model, []
    gain = _gain(inputs, circle, levels[-1]) if levels and options.calibrate == "auto" else 1.0
    trial = OutlineTrial(inputs, algorithm, options, circle, gain)
    if options.outline:
        cylinder = trial.cylinder()
        return replace(cylinder, notes=(*cylinder.notes, trial.assumption())), []
    return model, [trial]


@dataclass(frozen=True)
class OutlineTrial(Trial):
    """The same reconstruction within a circle, on data divided by ``gain``."""

    inputs: Inputs
    algorithm: str
    options: Options
    circle: Circle
    gain: float

    name = "outline"

    def cylinder(self) -> Model:
        """Return the model with tighter bounds: empty outside the circle, solid just inside it."""
        inputs, depth = self.inputs, self.circle.depth(self.inputs.grid)
        solid = np.clip(0.9 * self.circle.density * np.clip(depth, 0, 1), inputs.lower, inputs.top)
        lower = np.where(depth < 1 + _RIM, solid, inputs.lower)
        upper = np.where(depth < -1, inputs.lower, inputs.top)
        flaws = (Gain(self.gain),) if self.gain > 1 else ()
        model = make_model(
            replace(inputs, lower=lower, upper=upper), self.algorithm, self.options, flaws
        )
        return replace(model, calibration={"outline": self.circle._asdict()})

    def assumption(self) -> Note:
        """Return the note of a run that assumes the cylinder."""
        row, column, radius, _ = self.circle
        text = (
            f"the object is taken for a cylinder of radius {radius:.1f} pixels about row {row:.1f} "
            f"and column {column:.1f}, with a solid rim, on its unseen sides too; outline=False "
            "turns that off"
        )
        if self.gain > 1:
            text += (
                ". Some rays are darker than that cylinder could make them, so the data are "
                f"divided by {self.gain:.3f}; calibrate='none' turns that off"
            )
        return Note(self.name, text, warns=True)

    def rival(self, incumbent: State) -> Model:
        return self.cylinder()

    def verdict(self, incumbent: State, rival: State) -> Verdict | None:
        if not rival.settled and rival.iteration < _MOST_ITERATIONS:
            return None
        if objection := self._objection(incumbent, rival):
            text = (
                f"a cylinder fits the shadows, and was tried for {rival.iteration} iterations, but "
                f"{objection}; outline=False saves those, and outline=True insists"
            )
            return Verdict(False, Note(self.name, text))
        return Verdict(True, self.assumption())

    def _objection(self, free: State, cylinder: State) -> str:
        """Return the evidence against the cylinder, if there is any.

        A bump makes it fit the data worse. A flat or a notch does not, because the missing material
        can go from a hole under the rim instead; but that takes a longer contour than a gap in it.
        """
        assert free.last is not None and cylinder.last is not None
        grid, (row, column, radius, density) = self.inputs.grid, self.circle
        images = [grid.image(last.estimate.mean / density) for last in (free.last, cylinder.last)]
        turn = np.exp(2j * np.pi * np.linspace(0, 1, round(2 * np.pi * radius), endpoint=False))
        rim = row + 1j * column + (radius - 1.5) * turn
        gap = np.count_nonzero(
            ndimage.map_coordinates(images[0], [rim.real, rim.imag], order=1) < 0.5
        )
        contours = [np.hypot(*np.gradient(image)).sum() for image in images]
        if gap >= _LEAST_GAP and contours[1] - contours[0] > gap / 2:
            return f"a gap of {gap} pixels in its rim explains the data more simply"
        misfit = self.gain * cylinder.measurement.misfit(cylinder.last.projected)
        if misfit > _WORSE_FIT * free.measurement.misfit(free.last.projected):
            return "it explains the data less well"
        return ""


def _gain(inputs: Inputs, circle: Circle, top: float) -> float:
    """Return how far the darkest rays exceed a solid disc of the top level, if they surely do."""
    sinogram, shape = inputs.sinogram, inputs.sinogram.operator.data_shape
    full = top * sinogram.operator.forward(np.clip(circle.depth(inputs.grid) + 0.5, 0, 1))
    long = ((full > full.max() / 2) & (sinogram.weights > 0)).reshape(shape)
    ratio = (sinogram.values / np.maximum(full, 1e-300)).reshape(shape)
    # Each ray is chosen by its two neighbours, so that its own noise does not pass for a gain.
    own, beside = (
        ratio[:, 1:-1][long[:, 1:-1]],
        np.minimum(ratio[:, 2:], ratio[:, :-2])[long[:, 1:-1]],
    )
    darkest = own[beside >= np.quantile(beside, 0.97)] if own.size else np.ones(1)
    gain = np.median(darkest)
    sure = gain > max(_LEAST_GAIN, 1 + 3 * darkest.std() / np.sqrt(len(darkest)))
    return float(min(gain, _MOST_GAIN)) if sure else 1.0
