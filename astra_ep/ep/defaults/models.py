"""Put a model together: an engine, a measurement, priors and a start."""

import functools
from collections.abc import Callable
from dataclasses import replace

from astra_ep.engines import Engine, choose_engine
from astra_ep.ep.defaults import naming
from astra_ep.ep.defaults.default import Preset
from astra_ep.ep.defaults.inputs import Inputs
from astra_ep.ep.defaults.paper import Paper
from astra_ep.ep.model import Model, State
from astra_ep.ep.start import CoarseStart, GuessStart, inverse_start
from astra_ep.measurement import Flaw, Measurement
from astra_ep.measurement.bad_views import BadViews
from astra_ep.measurement.growth import EvenUnlessShown
from astra_ep.measurement.noise import FreeNoise, LearnedNoise, NoNoise, StatedNoise, noise_law
from astra_ep.notes import Note
from astra_ep.operators.orbit import density
from astra_ep.options import Options
from astra_ep.priors import Adaptive
from astra_ep.priors.centred import Centred
from astra_ep.priors.terms import Tuning

PRESETS: dict[str | None, type[Preset]] = {None: Preset, "paper": Paper}
TOLERANCE, _LOOSE, _DENSE, _ON_COARSE, _COSTLY = 0.1, 0.15, 0.2, 0.25, 0.3
_FOR_A_START = 0.6  # on generated volumes, a coarse run that settles further is no better a start
LARGE = 500_000  # voxels, beyond which a second run costs too much, and so does a last 0.1 dB
COARSE_ITERATIONS = {2: 6, 3: 12}  # at most, by the grid's dimension
LARGE_IMAGE, _THICK = 30_000, 8  # pixels, and those a side, from which a coarse start pays


def make_model(
    inputs: Inputs, algorithm: str, options: Options, flaws: tuple[Flaw, ...] = ()
) -> Model:
    """Resolve every default. ``flaws`` come before those that the options ask for."""
    sinogram, notes = inputs.sinogram, list(inputs.notes)
    fixed = naming.fixed_parameters(options)
    stated = fixed.get("noise_std") if options.noise_std is None else options.noise_std
    wants_exact = stated is not None and stated <= Engine.least_noise * sinogram.signal
    engine_kind = _engine_kind(inputs, algorithm, options, wants_exact)
    preset = PRESETS[options.preset](inputs, wants_exact and engine_kind.exact)
    if options.engine is None:
        notes.append(Note("engine", f"{engine_kind.name!r} was chosen by its cost"))

    pixel_prior = naming.pixel_prior_for(preset, algorithm, options, fixed)
    priors = naming.other_priors_for(preset, algorithm, options, pixel_prior.prior)
    unused = {"coupling": 0.0} if algorithm == "EP_SPARSE" else {}
    known = {"noise_std": 0.0} | unused
    for prior in (pixel_prior, *priors):
        known |= prior.parameters()
    naming.check_fixed(fixed, known)
    adaptive = next((prior for prior in priors if isinstance(prior, Adaptive)), None)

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
    dense = bool(density(sinogram.operator.views))
    if eased := dense and adaptive is not None:
        text = "the views are dense, so the prior is eased by as much as the data fix of the image"
        notes.append(Note("strength", text))
    unstarted = inputs.initial is None and not engine_kind.exact
    inverted = unstarted and not options.coarse_start and dense
    if (dense or inputs.is_coarse) and type(rule) is LearnedNoise:
        rule = FreeNoise(floor)
    enough = inverted or inputs.grid.ndim == 3  # rays, to tell a law from the model's misfit
    if enough and inputs.noise_model == "gaussian" and all(each is None for each in said):
        law = EvenUnlessShown(1) if inverted else EvenUnlessShown()
    flaws += options.calibrate if isinstance(options.calibrate, tuple) else ()
    if inputs.calibration and (options.calibrate != "auto" or not preset.noiseless):
        flaws += (inputs.calibration,)
    outliers = preset.outliers() if options.robust else ()
    if inputs.bad_views or (outliers and sinogram.operator.has_views):
        flaws += (BadViews(inputs.bad_views),)
    flaws += outliers

    start: Callable[[Model], State] = GuessStart(inputs.initial)
    if inputs.reference and inputs.centred:
        priors = tuple(Centred(prior, inputs.reference.mean) for prior in priors)
        start = GuessStart(inputs.reference.mean)
    elif inverted:
        start = functools.partial(inverse_start, coarse=inputs.rough)
        text = "the run started from a filtered back projection"
        text += ", added to a coarse run whose empty voxels began at the bound" * bool(inputs.rough)
        notes.append(Note("start", text))
    elif _starts_coarse(inputs, options, unstarted and adaptive is not None):
        iterations = COARSE_ITERATIONS[inputs.grid.ndim]
        start = CoarseStart(lambda: _halved(inputs, options), iterations)
        text = f"the run started from up to {iterations} iterations on each coarser grid"
        notes.append(Note("coarse_start", text))
    return Model(
        grid=inputs.grid,
        bounds=(inputs.lower, inputs.upper),
        engine=engine_kind(inputs.grid, options.seed),
        measurement=Measurement.first(
            sinogram, law, rule, flaws, inputs.ends if outliers else None
        ),
        pixel_prior=pixel_prior.with_fixed(fixed),
        priors=tuple(prior.with_fixed(fixed) for prior in priors),
        tuning=Tuning(options.damping, options.strength, fixed),
        tolerance=options.tolerance or _tolerance(inputs, adaptive is not None, inverted),
        start=start,
        notes=tuple(notes),
        parameters=unused,
        reference=inputs.reference,
        centred=inputs.centred,
        eased=eased,
    )


def allowed_engines(options: Options) -> tuple[str, ...]:
    """Return the engines among which the options leave the choice."""
    if options.transforms and options.engine not in (None, "dense"):
        raise ValueError(f"engine: transforms need 'dense', got {options.engine!r}")
    if options.engine or options.transforms:
        return ("scalable" if options.engine == "lean" else options.engine or "dense",)
    return PRESETS[options.preset].engines


def _engine_kind(inputs: Inputs, algorithm: str, options: Options, noiseless: bool) -> type[Engine]:
    allowed, pair = allowed_engines(options), options.pair_prior
    own = pair is None and algorithm != "EP_INT"
    learned = own or isinstance(pair, Adaptive) or pair == "adaptive"
    if (inputs.reference or options.blur or (learned and not noiseless)) and "scalable" in allowed:
        allowed = ("scalable",)  # the network was trained with it
    return choose_engine(
        inputs.sinogram.operator,
        inputs.grid,
        inputs.sinogram.ray_count,
        allowed,
        prefer_exact=noiseless,
        memory=options.memory_bytes,
    )


def _tolerance(inputs: Inputs, adaptive: bool, dense: bool) -> float:
    """Return the change from which further iterations gained little on generated scans."""
    if not (adaptive or inputs.grid.ndim == 3):
        return TOLERANCE
    if not dense and adaptive and inputs.has_wedge:
        return TOLERANCE
    if inputs.grid.size > LARGE:
        return _COSTLY
    return _DENSE if dense else _LOOSE


def _starts_coarse(inputs: Inputs, options: Options, suited: bool) -> bool:
    """Return whether a coarse start is possible, and either asked for or worth its cost."""
    grid, operator = inputs.grid, inputs.sinogram.operator
    halves = operator.halves or (grid.ndim == 2 and bool(operator.stored_entries))
    possible = halves and grid.ndim in (2, 3) and min(grid.shape) >= 2
    pays = suited and grid.size >= LARGE_IMAGE and min(grid.shape) >= _THICK
    return possible and (pays if options.coarse_start is None else options.coarse_start)


def coarse_model(coarse: Inputs, options: Options) -> tuple[Model, Options]:
    """Return EP_DIFF for coarser inputs, and its options."""
    plain = Options(
        robust=options.robust,
        seed=options.seed,
        pair_prior=options.pair_prior if isinstance(options.pair_prior, Adaptive) else None,
        noise_model=coarse.noise_model,
        tolerance=_ON_COARSE,
    )
    return make_model(coarse, "EP_DIFF", plain), plain


def _halved(inputs: Inputs, options: Options) -> Model | None:
    if (coarse := inputs.coarser()) is None:
        return None
    model = coarse_model(coarse, options)[0]
    hurried = inputs.grid.size > LARGE or inputs.is_coarse
    return replace(model, tolerance=_FOR_A_START) if hurried and not inputs.has_wedge else model
