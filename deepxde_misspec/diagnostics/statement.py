"""Doubts about a problem as it is stated, which no better fit would remove."""

import numpy as np

from .._messages import Doubt
from ..discretization.base import Discretization
from ..estimation.objective import State
from ..estimation.result import noise_levels
from ..estimation.runs import of_each_run
from ..estimation.summary import number
from ..linalg.arrays import rms
from ..problem.noise import Errors
from ..problem.windows import window_points, window_rule
from ..warnings import DiscretizationWarning, SetupWarning

_LINE = 2001  # points in 1-D along which jumps are sought
_BLURRED = 0.02  # the share of an axis from which a thick boundary is worth a warning


def setup_doubts(space: Discretization, state: State) -> list[str]:
    """What spoils any fit of the problem as it is stated, whether or not its equation is right."""
    return of_each_run(space, state, _run_doubts)


def _run_doubts(space: Discretization, state: State) -> list[str]:
    doubts = _unlisted_doubts(space) + _precision_doubts(space, state) + _repeated_doubts(space)
    return (
        doubts
        + _jump_doubts(space, state)
        + _comparison_doubts(space)
        + _edge_doubts(space)
        + _window_doubts(space, state)
    )


def _window_doubts(space: Discretization, state: State) -> list[str]:
    """Whether a far finer quadrature would change what a window holds."""
    doubts, sigma = [], state.sigma(space.blocks)
    for block in space.blocks:
        condition = None if block.condition is None else space.problem.conditions[block.condition]
        if condition and (window := condition.window) is not None:
            means = [
                window_rule(count)[1]
                @ space.evaluator(
                    ("measured", block.condition),
                    state.values,
                    window_points(condition.points, window, count),
                ).reshape(count, -1)
                for count in (len(block.sources), 8 * len(block.sources))
            ]
            change = (means[1] - means[0]) * window
            spread = block.likelihood.spread(means[1] * window, block.values, sigma[block.rows])
            if np.linalg.norm(change / np.maximum(spread, 1e-4 * rms(block.values))) > 1:
                text = (
                    f"What {block.name} observes changes too fast within a `window` for its "
                    "quadrature, which moves the answer. Add its running total as an output, and "
                    "observe the sums of the values as that."
                )
                doubts.append(Doubt.of(DiscretizationWarning, text))
    return doubts


def _edge_doubts(space: Discretization) -> list[str]:
    """Whether the geometry is too small for DeepXDE to tell its boundary from its inside."""
    domain, places = space.problem.domain, {c.holds for c in space.problem.conditions}
    low, high, tolerance = domain.low, domain.high, domain.tolerance
    placed = np.zeros(len(low), bool)
    placed[: len(low) - domain.is_space_time] = "on the boundary" in places
    placed[-1] |= "initially" in places
    return [
        Doubt.of(
            SetupWarning,
            f"DeepXDE takes every point within {tolerance[axis]:.2g} of an end of "
            f"{space.problem.coordinates[axis]} to lie on it, and the geometry spans "
            f"{high[axis] - low[axis]:.2g}. So the conditions may hold in the wrong places. Use "
            "units in which it starts near 0 and spans about 1.",
        )
        for axis in np.flatnonzero(placed & (tolerance > _BLURRED * (high - low)))
    ]


def _repeated_doubts(space: Discretization) -> list[str]:
    return [
        Doubt.of(
            SetupWarning,
            f"{len(rows)} rows of {block.name} repeat earlier ones exactly, first "
            f"{', '.join(map(str, rows[:5]))}. Noisy replicates do not agree so well, so "
            f"{_counting(block.errors)}. Drop the repeated rows.",
        )
        for block in space.blocks
        if (rows := block.errors.repeated)
    ]


def _counting(errors: Errors) -> str:
    if np.isin(errors.repeated, np.asarray(errors.rows)).any():
        return "the bands, which count them as new evidence, are too narrow"
    return "each counts once"


def _unlisted_doubts(space: Discretization) -> list[str]:
    """Whether the problem reads variables that the user may take to be learned."""
    if not (unlearned := space.unlearned()):
        return []
    if hidden := [name for name in space.problem.parameters if space.code.reads(name, unlearned)]:
        return [
            Doubt.of(
                SetupWarning,
                f"The problem reads {hidden[0]!r} through its handle, where a fit cannot change "
                "it. Read it with tf.convert_to_tensor first.",
            )
        ]
    return [
        Doubt.of(
            SetupWarning,
            f"The problem uses {len(unlearned)} trainable variable(s) that it does not learn, and "
            "they keep their values. List them in `unknowns`, or give them to `compile` as "
            "`external_trainable_variables` first.",
        )
    ]


def _precision_doubts(space: Discretization, state: State) -> list[str]:
    """Whether rounding blurs coordinates or values that vary little about a large offset."""
    columns = list(space.points.T)
    columns += [block.values for block in space.blocks if block.measured and block.size > 2]
    offset = max([float(abs(c).max() / np.ptp(c)) for c in columns if np.ptp(c) > 0], default=0)
    noise = noise_levels(space, state)
    relative = [
        noise[b.name] * b.unit / size
        for b, size in zip(space.blocks, state.sizes)
        if b.name in noise
    ]
    if space.epsilon * offset <= max(3e-6, 0.01 * min(relative, default=0)):
        return []
    return [
        Doubt.of(
            SetupWarning,
            f"Coordinates or values are {offset:.0e} times as large as their range, and rounding "
            "blurs them. float64 is needed: call dde.config.set_default_float('float64') first, or "
            "subtract the offset.",
        )
    ]


def _jump_doubts(space: Discretization, state: State) -> list[str]:
    """Whether the equation differentiates something that jumps, seen along two diagonals."""
    if not space.problem.differentiates_step:
        return []
    low, high = space.points.min(axis=0), space.points.max(axis=0)
    for ends in ((low, high), (np.r_[high[0], low[1:]], np.r_[low[0], high[1:]])):
        x = np.linspace(*ends, _LINE)[1:-1]
        if space.code.auxiliary_fails_at(x):
            break
        found = space.evaluator(("differentiated",), state.values, x)
        steps = abs(np.diff(found, axis=0))
        beside = np.maximum(steps[:-2], steps[2:])
        jumps = (steps[1:-1] > 20 * beside) & (steps[1:-1] > 0.01 * abs(found).max(axis=0))
        if (where := jumps.any(axis=1) & space.code.contains(x[1:-2])).any():
            place = number(x[1:-2][where][0], 3)
            return [
                Doubt.of(
                    SetupWarning,
                    f"The equation takes a derivative across a jump, near {place}. "
                    "Automatic derivatives lose the jump, so another equation is solved. Make "
                    "what is differentiated (a flux, say) an output with its own equation, or "
                    "smooth the jump with tanh.",
                )
            ]
    return []


def _comparison_doubts(space: Discretization) -> list[str]:
    """A spline refines its mesh at a switch. A net has only the user's points."""
    return [
        Doubt.of(
            SetupWarning,
            f"The parameter {name!r} goes into a comparison, where it has no gradient, so a net "
            "finds it only roughly. Write the switch as a tanh that is a few collocation points "
            "wide.",
        )
        for name in ([] if space.traits.adaptive else space.unknowns.compared_parameters)
    ]
