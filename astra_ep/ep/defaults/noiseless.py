"""Find out whether data whose noise was not stated are exact.

Noise learning cannot tell: the adaptive prior explains a pixel-sharp image as a smooth one plus
noise, and stays there. But noise would scatter the rays through empty space too. Where it does not,
and exact variances are cheap, the noiseless model gets a trial. It is kept only if a few flat
regions then reproduce the data, which neither noise nor a model error allows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from astra_ep.engines.choice import costs
from astra_ep.ep.contest import Trial, Verdict
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.models import make_model
from astra_ep.ep.model import Model, State
from astra_ep.measurement.consistency import Jumps
from astra_ep.notes import Note
from astra_ep.operators import Differences
from astra_ep.options import Options
from astra_ep.priors import Adaptive

_MOST_OPERATIONS = 2e10  # in one iteration of the trial
_MOST_ITERATIONS = 60
_LEAST_EMPTY_RAYS = 4
_QUIET = 0.01  # of the learned noise: what most rays through empty space must stay below
_CONSISTENT = 0.5  # of it: exact generated scans showed up to 0.4 in their views' moments
_FLAT = 0.02  # of the grey scale: a smaller difference joins two pixels into a region
_MISFIT = 3e-3  # of the data's root mean square
_RAYS_A_REGION = 4


def may_try(model: Model, inputs: Inputs, options: Options) -> bool:
    """Return whether the options leave it open that the data are exact."""
    undecided = options.noise_std is None and "noise_std" not in model.tuning.fixed
    counts = inputs.noise_model == "emission"  # which are quiet where empty, too
    return options.noiseless_trial and undecided and not counts


def shows_noise(state: State) -> bool:
    """Return whether the views disagree, as exact ones cannot, whatever the air reads."""
    measurement, last = state.measurement, state.last
    assert last is not None
    jumps = Jumps.of(measurement.weights, measurement.sinogram)
    residual = measurement.sinogram.values - last.projected
    return jumps is not None and jumps.noise_in(residual) > _CONSISTENT * measurement.noise_std


def proposed(model: Model, inputs: Inputs, algorithm: str, options: Options) -> list[Trial]:
    """Return the trial, if the options allow it and it is cheap."""
    sinogram, entries = inputs.sinogram, inputs.sinogram.operator.stored_entries
    allowed = (
        may_try(model, inputs, options) and options.engine in (None, "dense", "exact") and entries
    )
    if not (allowed and any(isinstance(prior, Adaptive) for prior in model.priors)):
        return []
    cost = costs(inputs.grid.size, sinogram.ray_count, entries or 0)["exact"]
    if cost.operations > _MOST_OPERATIONS or cost.memory > options.memory_bytes:
        return []
    return [NoiselessTrial(inputs, algorithm, replace(options, noise_std=0))]


@dataclass(frozen=True)
class NoiselessTrial(Trial):
    """The same reconstruction with ``noise_std=0``."""

    inputs: Inputs
    algorithm: str
    options: Options

    name = "noiseless_trial"

    def rival(self, incumbent: State) -> Model | None:
        assert incumbent.last is not None
        sinogram, noise_std = self.inputs.sinogram, incumbent.measurement.noise_std
        roots = np.sqrt(incumbent.measurement.weights)
        empty = (roots > 0) & (abs(incumbent.last.projected) * roots < noise_std)
        quiet = (abs(sinogram.values) * roots)[empty] < _QUIET * noise_std
        # Noise that was cut off at zero leaves half of these rays quiet.
        if quiet.sum() < _LEAST_EMPTY_RAYS or quiet.mean() < 0.7 or shows_noise(incumbent):
            return None
        return make_model(self.inputs, self.algorithm, self.options)

    def verdict(self, incumbent: State, rival: State) -> Verdict | None:
        assert rival.last is not None
        reason = "rays through empty space show no noise, so the data were tried as noiseless"
        reason += f" for {rival.iteration} iterations"
        if regions := self._flat_regions(rival.last.estimate.mean):
            text = (
                f"{reason}. {regions} flat regions reproduce them, so they are taken as exact; "
                "noiseless_trial=False turns that off"
            )
            return Verdict(True, Note(self.name, text, warns=True))
        if rival.settled or rival.iteration >= _MOST_ITERATIONS:
            return Verdict(
                False, Note(self.name, f"{reason}, in vain; noiseless_trial=False saves those")
            )
        return None

    def _flat_regions(self, image: np.ndarray) -> int:
        """Return the number of the image's flat regions if few reproduce the data, or else 0."""
        grid, sinogram = self.inputs.grid, self.inputs.sinogram
        edges = Differences(grid)
        joined = abs(edges.forward(image)) < _FLAT * sinogram.grey_scale
        ends = tuple(end[joined] for end in edges.ends())
        graph = sparse.coo_matrix((np.ones(joined.sum()), ends), shape=(grid.size, grid.size))
        count, region = csgraph.connected_components(graph, directed=False)
        flat = (np.bincount(region, image) / np.bincount(region))[region]
        misfit = sinogram.rms(sinogram.values - sinogram.operator.forward(flat))
        few = count * _RAYS_A_REGION <= sinogram.ray_count
        return count if few and misfit <= _MISFIT * sinogram.signal else 0
