"""Put a model together: an engine, a measurement, priors and a start."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from astra_ep.engines import Engine, choose_engine
from astra_ep.engines.scalable import LARGE_IMAGE, ScalableEngine
from astra_ep.ep.defaults import naming
from astra_ep.ep.defaults.default import Preset
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.paper import Paper
from astra_ep.ep.model import Model, State
from astra_ep.ep.start import CoarseStart, GuessStart
from astra_ep.measurement import Flaw, Measurement
from astra_ep.measurement.bad_views import BadViews
from astra_ep.measurement.growth import EvenUnlessShown
from astra_ep.measurement.noise import NoNoise, StatedNoise, noise_law
from astra_ep.notes import Note
from astra_ep.options import Options
from astra_ep.priors import Adaptive
from astra_ep.priors.learned.volume.prior import AdaptiveVolume
from astra_ep.priors.terms import TermPrior, Tuning

PRESETS: dict[str | None, type[Preset]] = {None: Preset, "paper": Paper}
TOLERANCE, VOLUME_TOLERANCE = 0.1, 0.15
_AFTER_COARSE, _ON_COARSE = 0.2, 0.25  # the same for a volume with a coarse start
COARSE_ITERATIONS = {2: 4, 3: 12}  # at most, by the grid's dimension
LARGE_VOLUME, _THICK = 30_000, 8  # voxels, and those a side, from which a coarse start pays


def make_model(
    inputs: Inputs, algorithm: str, options: Options, flaws: tuple[Flaw, ...] = ()
) -> Model:
    """Resolve every default. ``flaws`` come before those that the options ask for."""
    sinogram, notes = inputs.sinogram, list(inputs.notes)
    fixed = naming.fixed_parameters(options)
    stated = fixed.get("noise_std") if options.noise_std is None else options.noise_std
    wants_exact = stated is not None and stated <= Engine.least_noise * sinogram.signal
    engine_kind = _engine_kind(inputs, options, wants_exact)
    preset = PRESETS[options.preset](inputs, wants_exact and engine_kind.exact)
    if options.engine is None:
        notes.append(Note("engine", f"{engine_kind.name!r} was chosen by its cost"))

    pixel_prior = naming.pixel_prior_for(preset, algorithm, options, fixed)
    priors = naming.other_priors_for(preset, algorithm, options, pixel_prior.prior)
    known = {"noise_std": 0.0}
    for prior in (pixel_prior, *priors):
        known |= prior.parameters()
    naming.check_fixed(fixed, known)
    adaptive = any(isinstance(prior, Adaptive) for prior in priors)

    floor = engine_kind.least_noise * sinogram.signal
    rule = preset.learned_noise(floor, pixel_prior.prior)
    if stated is not None:
        rule = NoNoise(floor) if preset.noiseless else StatedNoise(floor, stated)
        if stated < floor:
            text = (
                f"{floor:.3g} stands in for {stated:g}, as the least that this engine can solve for"
            )
            notes.append(Note("noise_std", text))
    law = noise_law(inputs.noise_model, sinogram)
    said = options.noise_model, options.weights, options.preset, stated
    if inputs.grid.ndim == 3 and inputs.noise_model == "gaussian" and all(x is None for x in said):
        law = EvenUnlessShown()  # the prior for slices was trained on even noise alone
    flaws += options.calibrate if isinstance(options.calibrate, tuple) else ()
    if inputs.calibration and (options.calibrate != "auto" or not preset.noiseless):
        flaws += (inputs.calibration,)
    outliers = preset.outliers() if options.robust else ()
    if inputs.bad_views or (outliers and sinogram.operator.has_views):
        flaws += (BadViews(inputs.bad_views),)
    flaws += outliers

    start: Callable[[Model], State] = GuessStart(inputs.initial)
    tolerance = VOLUME_TOLERANCE if inputs.grid.ndim == 3 else TOLERANCE
    if _starts_coarse(inputs, options, engine_kind, priors):
        tolerance = _AFTER_COARSE if inputs.grid.ndim == 3 else tolerance
        iterations = COARSE_ITERATIONS[inputs.grid.ndim]
        start = CoarseStart(lambda: _coarse_model(inputs, options, priors), iterations)
        text = f"the run started from up to {iterations} iterations on each coarser grid"
        notes.append(Note("coarse_start", text))
    return Model(
        grid=inputs.grid,
        bounds=(inputs.lower, inputs.upper),
        engine=ScalableEngine(inputs.grid, options.seed, use_coarse_correction=adaptive)
        if engine_kind is ScalableEngine
        else engine_kind(inputs.grid, options.seed),
        measurement=Measurement.first(sinogram, law, rule, flaws),
        pixel_prior=pixel_prior.with_fixed(fixed),
        priors=tuple(prior.with_fixed(fixed) for prior in priors),
        tuning=Tuning(options.damping, options.strength, fixed),
        tolerance=options.tolerance or tolerance,
        start=start,
        notes=tuple(notes),
    )


def allowed_engines(options: Options) -> tuple[str, ...]:
    """Return the engines among which the options leave the choice."""
    if options.transforms and options.engine not in (None, "dense"):
        raise ValueError(f"engine: transforms need 'dense', got {options.engine!r}")
    if options.engine or options.transforms:
        return (options.engine or "dense",)
    return PRESETS[options.preset].engines


def _engine_kind(inputs: Inputs, options: Options, noiseless: bool) -> type[Engine]:
    return choose_engine(
        inputs.sinogram.operator,
        inputs.grid,
        inputs.sinogram.ray_count,
        allowed_engines(options),
        prefer_exact=noiseless,
        memory=options.memory_bytes,
    )


def _starts_coarse(
    inputs: Inputs, options: Options, engine_kind: type[Engine], priors: Sequence[TermPrior]
) -> bool:
    """Return whether a coarse start is possible, and either asked for or worth its cost."""
    grid, operator = inputs.grid, inputs.sinogram.operator
    if grid.ndim == 3:
        possible = operator.halves and min(grid.shape) >= 2
        pays = grid.size >= LARGE_VOLUME and min(grid.shape) >= _THICK
        pays &= any(isinstance(prior, AdaptiveVolume) for prior in priors)
    else:
        possible = grid.ndim == 2 and bool(operator.stored_entries)
        pays = engine_kind is ScalableEngine and grid.size >= LARGE_IMAGE
        pays &= any(isinstance(prior, Adaptive) for prior in priors)
    wanted = options.coarse_start
    return possible and (pays and inputs.initial is None if wanted is None else wanted)


def _coarse_model(inputs: Inputs, options: Options, priors: Sequence[TermPrior]) -> Model | None:
    """Return EP_DIFF on a grid half as fine."""
    plain = Options(robust=options.robust, seed=options.seed, engine="scalable")
    if inputs.grid.ndim == 3:
        learned = next((prior for prior in priors if isinstance(prior, AdaptiveVolume)), None)
        plain = replace(plain, engine="lean", pair_prior=learned, noise_model=inputs.noise_model)
        plain = replace(plain, tolerance=_ON_COARSE)
    coarse = inputs.coarser()
    return make_model(coarse, "EP_DIFF", plain) if coarse else None
