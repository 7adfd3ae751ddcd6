"""Where the fit of a spline starts, and the scales that follow it.

Neither the coefficients nor a parameter without a prior of the user's are pulled anywhere: their
wide priors are centred anew on the present values before each round.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...discretization.base import Discretization, Run, shared_values
from ...discretization.code import SOLUTION_VALUES
from ...discretization.collocation.refusal import NoSpline
from ...discretization.collocation.spline import Collocation
from ...discretization.initialization import LEAST_SHARPNESS, inverse_length_of
from ...discretization.prior import KNOTS, OUTPUT, Prior, blank_prior, quantile_table, transplanted
from ...linalg.arrays import Array, extent, rms
from ...problem.formulation import SOLUTION
from ..objective import FIRST_NOISE, State, first_noise
from ..result import Fit, misfits
from ..runs import in_each_run, joined, run_states
from ..terms.ranges import Terms
from .sensitivity import finite_misfits, responses
from .unknown_sizes import PARAMETER_WIDTH, rival_of, with_typical_functions

_FAR = 1e3  # the factor that stands for a parameter's limit of infinity
_NEIGHBOURS = 4  # for each axis, that a first guess of the solution averages


def first_state(
    space: Discretization, guesses: Array, terms: Terms, near: Fit | None = None
) -> State:
    """With the parameters at their guesses, and a spline near the measurements or another fit."""
    values = guesses.copy()
    by_run = [
        _through_data(run.space, values[run.indices])
        if near is None
        else _following(run.space, values[run.indices], near.space.runs[index], near.state.values)
        for index, run in enumerate(space.runs)
    ]
    values[: space.layout.coefficients] = np.concatenate(by_run)
    prior = terms.started(blank_prior(space.layout, values), space.layer_inputs(values))
    state = resized(space, _blank_state(space, prior, np.zeros(len(prior.gain))), anew=True)
    if terms.names:
        if any(correction.of_coordinates for correction in space.unknowns.corrections):
            terms.inverse_length = max(data_inverse_length(run.space) for run in space.runs)
        state = resized(space, terms.refocused(with_typical_functions(space, state), anew=True))
        state = _with_sized_terms(space, state)
    space.require_finite(space.residuals(state.values))
    return _with_first_noise(space, state)


def state_like(space: Discretization, fit: Fit) -> State:
    """A state near a fit of the same problem in any space, with its terms and their priors."""
    old, values = fit.state, shared_values(fit.space, fit.state.values, space)
    pairs = zip(space.runs, fit.space.runs)
    by_run = [_following(run.space, values[run.indices], other, old.values) for run, other in pairs]
    values[: space.layout.coefficients] = np.concatenate(by_run)
    prior, z = transplanted(old.prior, old.z, space.layout, values, [SOLUTION])
    state = _with_first_noise(space, resized(space, _blank_state(space, prior, z), anew=True))
    known = dict(zip((block.name for block in fit.space.blocks), old.noise))
    noise = [
        known[b.name] if b.estimated or b.forced else level
        for b, level in zip(space.blocks, state.noise)
    ]
    memory = dict(zip((block.name for block in fit.space.blocks), old.memory))
    return replace(
        state,
        noise=np.array(noise),
        memory=np.array([memory.get(b.name, 0.0) for b in space.blocks]),
    )


def _following(space: Collocation, values: Array, other: Run, solution: Array) -> Array:
    """Coefficients near the solution of the same run in another discretisation."""
    known, mesh = solution[other.indices], getattr(other.space, "mesh", None)
    if mesh is space.mesh:
        return known[: space.mesh.size]
    if space.problem.transform is not None:
        # The spline itself is unknown then, and the first steps find it from the data.
        return _level_under_transform(space, values)
    centres = map(space.mesh.centres, range(len(space.mesh.spans)))
    return np.concatenate(
        [other.space.evaluator(SOLUTION_VALUES, known, x)[:, i] for i, x in enumerate(centres)]
    )


def state_at(space: Discretization, values: Array) -> State:
    """The state of a forward problem whose solution is known."""
    prior = blank_prior(space.layout, values)
    return replace(
        resized(space, _blank_state(space, prior, np.zeros(len(prior.gain))), anew=True),
        penalty_scale=0.0,
    )


def warm_start(space: Discretization, state: State, finer: Discretization) -> State:
    """The same solution and scales on finer meshes."""
    pairs = zip(run_states(space, state), finer.runs)
    return joined(
        finer, [_warm_start(run.space, run_state, fine.space) for (run, run_state), fine in pairs]
    )


def _warm_start(space: Collocation, state: State, finer: Collocation) -> State:
    old, count = state.prior, space.mesh.size
    values = np.r_[space.mesh.warm_start(state.values[:count], finer.mesh), state.values[count:]]
    prior, z = transplanted(old, state.z, finer.layout, values, [SOLUTION])
    for coarse, fine in zip(space.mesh.spans, finer.mesh.spans):
        prior.gain[fine] = old.gain[coarse.start] * finer.unit / space.unit
    if len(finer.blocks) != len(space.blocks):
        raise NoSpline("a condition holds on too small a part of the boundary")
    return replace(state, prior=prior, z=z)


def resized(space: Discretization, state: State, anew: bool = False) -> State:
    """The same values, with the sizes that they give each block, component and parameter."""
    state = in_each_run(space, state, _with_sizes)
    scalars = state.values[state.prior.scalars]
    if anew:  # the width of the table sets the step of the finite differences
        state = with_parameters(space, state, scalars, np.where(scalars == 0, 1.0, 0.0), anew=True)
    return with_parameters(space, state, scalars, natural_sizes(space, state))


def _with_sizes(space: Collocation, state: State) -> State:
    values, count = state.values, space.mesh.size
    terms, response = space.magnitudes(values)
    misfit = finite_misfits(space, state) * [not block.smooths for block in space.blocks]
    scales = _scales(space, values, response, misfit)
    sizes = np.maximum(terms, np.linalg.norm(response * scales, axis=1))
    for index, block in enumerate(space.blocks):
        if block.measured and block.size > 2:
            sizes[index] = np.std(block.values) or sizes[index]
    sizes = np.where(
        np.isfinite(sizes) & (sizes > 0), sizes, np.where(misfit > 0, misfit, state.sizes)
    )
    centre, gain, z = state.prior.centre.copy(), state.prior.gain.copy(), state.z.copy()
    centre[:count], z[:count] = values[:count], 0.0
    for span, scale in zip(space.mesh.spans, scales):
        gain[span] = space.unit * scale
    return replace(state, prior=replace(state.prior, centre=centre, gain=gain), z=z, sizes=sizes)


def natural_sizes(space: Discretization, state: State) -> Array:
    """For each parameter, the change that would alter its blocks by as much as their size."""
    if not len(state.prior.scalars):
        return np.zeros(0)
    sizes = np.array([rival_of(state.sizes, response) for response in responses(space, state)[1].T])
    magnitudes = abs(state.values[state.prior.scalars])
    for row in np.flatnonzero(sizes > 30 * magnitudes):
        # The effect of a capacity or a time constant fades as it grows: no size is too large.
        if fading(space, state, state.prior.scalars[row]) is not None:
            sizes[row] = magnitudes[row]
    return sizes


def fading(space: Discretization, state: State, index: int) -> Array | None:
    """The change of the residuals as a parameter grows without limit, if that change is finite."""
    values = state.values
    lower, upper = state.prior.bounds[:, index]
    if not lower <= _FAR * values[index] <= upper:
        return None
    moved = np.tile(values, (2, 1))
    moved[:, index] *= [np.sqrt(_FAR), _FAR]
    near, far = changes = np.zeros((2, space.size))
    for run in space.runs:
        if not np.array_equal(moved[0, run.indices], values[run.indices]):
            now = run.space.residuals(values[run.indices])
            changes[:, run.rows] = [
                run.space.residuals(trial[run.indices]) - now for trial in moved
            ]
    return far if np.linalg.norm(far - near) < 0.2 * np.linalg.norm(far) else None


def with_parameters(
    space: Discretization, state: State, values: Array, natural: Array, anew: bool = False
) -> State:
    """The state with these parameters, each under the user's prior or a wide one about its value.

    The priors ignore the bounds, which limit the steps instead.
    """
    prior, z = state.prior, state.z.copy()
    tables, centre = prior.tables.copy(), prior.centre.copy()
    centre[prior.scalars] = values
    for row, (index, value) in enumerate(zip(prior.scalars, values)):
        given = space.unknowns.parameters[space.layout.part_at(index).owner].prior
        if given is None:
            width = PARAMETER_WIDTH * (max(abs(value), natural[row]) or 1.0)
            tables[row], z[index] = value + width * KNOTS, 0.0
        else:
            tables[row] = quantile_table(given, -np.inf, np.inf) if anew else tables[row]
            moved = anew or value != state.values[index]
            z[index] = np.interp(value, tables[row], KNOTS) if moved else z[index]
    return replace(state, prior=replace(prior, tables=tables, centre=centre), z=z)


def without_bends(space: Discretization, state: State) -> State:
    """The same values under priors that ignore the bounds, and so can be linearised near them."""
    if not space.traits.bends_at_bounds:
        return state
    values = state.values[state.prior.scalars]
    return with_parameters(space, state, values, natural_sizes(space, state), anew=True)


def balanced_guesses(space: Discretization, state: State) -> Array:
    """Parameters at which each one's term is as large as the leading derivative of its equation.

    They hardly depend on the user's guesses, of which only the signs are kept.
    """
    found = np.full((len(space.runs), space.layout.size - space.layout.coefficients), np.nan)
    for row, (run, run_state) in zip(found, run_states(space, state)):
        places = np.arange(space.layout.size)[run.indices][run_state.prior.scalars]
        row[places - space.layout.coefficients] = _balanced(run.space, run_state)
    return np.nanmedian(found[:, state.prior.scalars - space.layout.coefficients], axis=0)


def _balanced(space: Collocation, state: State) -> Array:
    values, scalars = state.values, state.prior.scalars
    scales = np.array([state.prior.gain[span.start] for span in space.mesh.spans]) / space.unit
    equations = [i for i, block in enumerate(space.blocks) if block.equation is not None]
    factors = 10.0 ** np.array(sorted(np.arange(-12, 12.1, 0.5), key=abs))
    for index in np.tile(scalars, 2):
        terms, response = space.magnitudes(values, leading=True)
        leading = np.maximum(terms, 3 * np.linalg.norm(response * scales, axis=1))[equations]
        lower, upper = state.prior.bounds[:, index]
        tried, shares = (values[index] or 1.0) * factors, []
        tried = tried[
            (lower < 1.1 * tried) & (1.1 * tried < upper) & (lower < tried) & (tried < upper)
        ]
        for value in tried:
            trial = [values.copy(), values.copy()]
            trial[0][index], trial[1][index] = value, 1.1 * value
            change = (space.residuals(trial[1]) - space.residuals(trial[0])) / 0.1
            shares.append(np.max(np.array(misfits(space.blocks, change))[equations] / leading))
            if 0.5 < shares[-1] < 2:
                break
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(abs(np.log(shares)), nan=np.inf, posinf=np.inf)
        if np.isfinite(gaps).any():
            values[index] = tried[np.argmax(gaps < gaps.min() + 0.1)]
    return values[scalars]


def data_inverse_length(space: Discretization) -> float:
    """The inverse length that a net would need to follow the measurements."""
    middle, half = extent(space.points)
    wanted = [
        inverse_length_of((block.points - middle) / half, block.values[:, None])
        for block in space.blocks
        if block.measured and block.component is not None and block.size >= 15
    ]
    return min(max([LEAST_SHARPNESS, *wanted]), max(LEAST_SHARPNESS, 16 / len(half) ** 2))


def _blank_state(space: Discretization, prior: Prior, z: Array) -> State:
    return State(prior, z, np.ones(len(space.blocks)), np.ones(len(space.blocks)), FIRST_NOISE, 1.0)


def _with_first_noise(space: Discretization, state: State) -> State:
    """A smoothness prior starts wide, where it does not yet hold the solution from the data."""
    rough = np.maximum(30 * state.sizes, finite_misfits(space, state))
    smooths = [block.smooths for block in space.blocks]
    noise = np.where(smooths, rough, first_noise(space, state.sizes))
    for run in space.runs:  # under too small a level, the first steps would follow the noise
        for index, block in zip(np.arange(len(noise))[run.blocks], run.space.blocks):
            if block.estimated and (seen := run.space.scheme.variograms.get(block.condition)):
                noise[index] = max(noise[index], seen.noise / block.unit)
    return replace(state, noise=noise)


def _with_sized_terms(space: Discretization, state: State) -> State:
    """Give each learned output the size at which it rivals the terms of its equation."""
    prior, response = state.prior, responses(space, state)[0]
    references = prior.references.copy()
    for group in np.flatnonzero(prior.kinds == OUTPUT):
        references[group] = rival_of(state.sizes, response[:, group]) or 1.0
    for function in space.unknowns.functions:
        if np.isfinite([function.lower, function.upper]).any():  # a logarithm has no units
            references[prior.outputs_of(function.name)] = 1.0
    prior_stds = np.where(prior.kinds == OUTPUT, references, prior.prior_stds)
    return replace(state, prior=replace(prior, prior_stds=prior_stds, references=references))


def _scales(space: Collocation, values: Array, response: Array, misfit: Array) -> Array:
    """How much each component varies. One that is still flat rivals what it is coupled to."""
    levels = np.array([rms(values[span]) for span in space.mesh.spans])
    scales = np.array([np.std(values[span]) for span in space.mesh.spans])
    scales = np.where(scales > 1e-9 * levels, np.maximum(scales, 1e-4 * levels), 0.0)
    # A constant meets v' = 0 but for rounding, which says nothing of v's size.
    misfit = np.where(misfit > 1e-9 * np.linalg.norm(response * levels, axis=1), misfit, 0.0)
    for block in space.blocks if space.problem.transform is None else ():
        if block.measured and block.component is not None:  # the fit may be flatter than its data
            scales[block.component] = max(scales[block.component], np.std(block.values))
    for _ in scales:
        for component in range(len(scales)):
            others = np.linalg.norm(np.delete(response * scales, component, axis=1), axis=1)
            flat = not scales[component]
            rival = rival_of(np.hypot(others, misfit * flat), response[:, component])
            scales[component] = rival if flat else max(scales[component], 1e-9 * rival)
    return np.where(scales > 0, scales, np.where(levels > 0, levels, 1.0))


def _through_data(space: Collocation, values: Array) -> Array:
    """Coefficients that roughly follow all that is known of each component's values."""
    mesh, coefficients = space.mesh, np.zeros(space.mesh.size)
    if space.problem.transform is not None:
        return _level_under_transform(space, values)
    r = np.nan_to_num(space.residuals(np.r_[coefficients, values[mesh.size :]]))
    middle, half = extent(np.array([mesh.form.low, mesh.form.high]))
    unknown = []
    for component, span in enumerate(mesh.spans):
        if not (blocks := [block for block in space.blocks if block.component == component]):
            unknown.append(span)
            continue
        x, back = np.unique(np.vstack([b.points for b in blocks]), axis=0, return_inverse=True)
        known = -np.concatenate([r[block.rows] for block in blocks])
        known = np.bincount(back.ravel(), known) / np.bincount(back.ravel())
        centres = mesh.centres(component)
        if x.shape[1] == 1:
            coefficients[span] = np.interp(centres[:, 0], x[:, 0], known)
            continue
        count = np.arange(1, min(_NEIGHBOURS * x.shape[1], len(x)) + 1)
        distances, nearest = KDTree((x - middle) / half).query((centres - middle) / half, count)
        weights = np.exp(-2 * (distances / (distances[:, -1:] + 1e-12)) ** 2)
        coefficients[span] = np.sum(weights * known[nearest], axis=1) / weights.sum(axis=1)
    # At zero, a component would hide the parameters that multiply it.
    typical = np.median(abs(coefficients[coefficients != 0])) if coefficients.any() else 0.0
    for span in unknown:
        coefficients[span] = typical / 2
    return coefficients


def _level_under_transform(space: Collocation, values: Array) -> Array:
    """The constant that suits the data best. It is not zero, where a square has no slope."""
    rows = np.r_[(slice(0), *(block.rows for block in space.blocks if block.component is not None))]
    levels = np.array([0.1, *np.outer(10.0 ** np.arange(-6, 9), [1, 3, -1, -3]).ravel()])
    tried = [np.r_[np.full(space.mesh.size, level), values[space.mesh.size :]] for level in levels]
    with np.errstate(all="ignore"):
        misses = np.nan_to_num(
            [np.sum(space.residuals(trial)[rows] ** 2) for trial in tried], nan=np.inf
        )
    return tried[np.argmax(misses <= 1.01 * misses.min())][: space.mesh.size]
