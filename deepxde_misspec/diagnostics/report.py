"""What a fit tells its user: why it stopped, what misfit is left, and what not to trust."""

import numpy as np

from .._messages import Doubt
from ..discretization.base import Discretization
from ..estimation.errors.models import is_open
from ..estimation.errors.selection import mixture_of
from ..estimation.objective import State
from ..estimation.off_points import off_point_residuals
from ..estimation.residual_tests import constraint_violations, lack_of_fit_evidence
from ..estimation.result import MET, Fit, misfits, noise_levels, parameter_values
from ..estimation.summary import FitReport, Status, number, term_notes
from ..linalg.arrays import Array
from ..warnings import (
    ConvergenceWarning,
    DiscretizationWarning,
    LackOfFitWarning,
    LocalMinimumWarning,
)
from .common import NOT_FOLLOWED, OUT_OF_TIME
from .dependence import dependence_doubts
from .identifiability import bound_doubts, undetermined_doubts
from .outliers import outlier_doubts, outliers
from .statement import setup_doubts

_REASONS = {
    "tolerance": "every term is met to the tolerance",
    "settled": "neither the fit nor its scales change any more",
    "stalled": "the misfit no longer falls",
    "stuck": "no step that it could find lowers the misfit",
    "rounds": "its priors or its noise levels do not settle",
    "steps": "it reached `max_steps`",
    "time": "it reached `time_limit`",
}


def report(fit: Fit) -> FitReport:
    """Describe a fit."""
    space, state, r = fit.space, fit.state, recorded_residuals(fit)
    mixture, blocks = mixture_of(fit), list(zip(space.blocks, state.memory, state.noise))
    names = [block.name for block in space.blocks if not block.smooths]
    doubts = setup_doubts(space, state)
    doubts += convergence_doubts(fit)
    doubts += (
        (misfit_doubts(fit) or dependence_doubts(fit))
        + representation_doubts(fit)
        + off_point_doubts(space, state)
    )
    undetermined = undetermined_doubts(fit)  # along such a ridge, any point is another minimum
    doubts += outlier_doubts(fit) + bound_doubts(fit) + (undetermined or rival_doubts(fit))
    return FitReport(
        fit.converged,
        reason_of(fit),
        fit.steps,
        dict(zip(names, misfits(space.blocks, r))),
        noise_levels(space, state),
        {name: value.tolist() for name, value in parameter_values(space, state.values).items()},
        {name: list(column) for name, column in zip(names, zip(*fit.history))},
        tuple(doubts),
        None if fit.in_own_weights else str(space),
        fit.home is not None,
        outliers(fit),
        fit.status,
        mixture.probabilities if mixture else {"independent": 1.0} if space.noisy else {},
        {block.name: float(time) for block, time, _ in blocks if time},
        {block.name: float(force) for block, _, force in blocks if block.forced},
        notes_on(fit),
        fit.location.equations if fit.location else {},
        fit.location.inputs if fit.location else {},
    )


def reason_of(fit: Fit) -> str:
    if fit.status is Status.INFEASIBLE:
        return "the equations cannot be solved"
    return "the net cannot meet its exact terms" if fit.lacks_capacity else _REASONS[fit.stop]


def notes_on(fit: Fit) -> tuple[str, ...]:
    """What helps to read a learned term."""
    notes = term_notes(fit.location, fit.overlapped)
    if fit.location is None and any(
        correction.auto for correction in fit.space.unknowns.corrections
    ):
        notes.insert(0, "Without a spline, s has all the inputs on offer, in every equation.")
    return tuple(notes)


def recorded_residuals(fit: Fit) -> Array:
    """A solution beyond a detection limit does not miss a value that is on it."""
    r = fit.residuals.copy()
    for block in (block for block in fit.space.blocks if not block.observed.all()):
        r[block.rows] = block.likelihood.recorded(r[block.rows] + block.values) - block.values
    return r


def convergence_doubts(fit: Fit) -> list[str]:
    """Whether the fit was cut short."""
    texts = {
        "steps": f"The fit did not converge in {fit.steps} steps. Raise `max_steps`.",
        "time": OUT_OF_TIME,
        "rounds": "The priors or the noise levels of the fit did not settle, so its bands may be "
        "off. Give the `noise` if you know it.",
    }
    return (
        [Doubt.of(ConvergenceWarning, texts[fit.stop])]
        if fit.stop in texts and not fit.lacks_capacity
        else []
    )


def misfit_doubts(fit: Fit) -> list[str]:
    """The terms that are left further from zero than their noise or their size allows."""
    excuse = ", or the mesh too coarse" if fit.too_coarse else fit.space.traits.excuse
    doubts = []
    if found := lack_of_fit_evidence(fit):
        evidence = "; ".join(f"{name} {how}" for name, how in found.items())
        known = any(block.name in found and not block.estimated for block in fit.space.blocks)
        noise = "correlated (pass noise='auto')"
        noise = f"understated (pass noise='unknown') or {noise}" if known else noise
        if is_open(fit.space):
            noise = "of another kind than was allowed for"
        doubts.append(
            Doubt.of(
                LackOfFitWarning,
                f"{NOT_FOLLOWED}: {evidence}. So the bands are too narrow. The equation may be "
                f"wrong (run `check`), a first guess too far off, the noise {noise}{excuse}.",
            )
        )
    if missed := [
        f"{name} ({share:.1%} of its size)" for name, share in constraint_violations(fit).items()
    ]:
        doubts.append(
            Doubt.of(
                LackOfFitWarning,
                f"Terms that should be exact are not met: {', '.join(missed)}. The equation may be "
                f"wrong (run `check`), the data noisy (give their `noise`){excuse}.",
            )
        )
    elif fit.limited and not fit.too_coarse:
        doubts.append(
            Doubt.of(
                DiscretizationWarning,
                "The nets cannot hold the equation as closely as the noise calls for, so bands may "
                f"be too wide. {hardest_place(fit)}Use a larger net.",
            )
        )
    return doubts


def representation_doubts(fit: Fit) -> list[str]:
    """Whether the answer still depends on the net or the mesh, or on where the descent ended."""
    doubts = []
    widened = f" Bands are widened {fit.widening:.2g} times for it." * (fit.widening > 1)
    if fit.too_coarse:
        doubts.append(
            Doubt.of(
                DiscretizationWarning,
                f"The finest affordable mesh ({fit.space}) still moves the answer.{widened} "
                + mesh_advice(fit),
            )
        )
    elif widened:
        doubts.append(
            Doubt.of(
                DiscretizationWarning,
                "The net's own error moves the answer, and neither a wider net nor another "
                f"tolerance removed that.{widened} {hardest_place(fit)}Use a larger net and "
                "more collocation points.",
            )
        )
    if fit.state.penalty_scale or fit.stop == "stuck":
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                "The equations could not be solved exactly near the fit, so it may be off its "
                "minimum. Smooth any jump in the state, as with tanh for sign, and guard roots "
                "and logarithms.",
            )
        )
    return doubts


def hardest_place(fit: Fit) -> str:
    """Where a net misses an exact term the most, if a few points hold most of that misfit."""
    squares = fit.standardised**2
    if not (exact := [block for block in fit.space.blocks if block.exact]):
        return ""
    block = max(exact, key=lambda block: squares[block.rows].sum())
    ascending = np.sort(squares[block.rows])
    if 2 * ascending[-(block.size // 20 + 1) :].sum() < ascending.sum():
        return f"It misses {block.name} the most. "
    place = number(block.points[np.argmax(squares[block.rows])], 3)
    return (
        f"It misses {block.name} the most, near ({place}): look for a corner, a jump or two "
        "conditions that disagree there. "
    )


def mesh_advice(fit: Fit) -> str:
    """Which direction is unresolved, and what the user can do about it."""
    jump = "a jump or a thin layer, smooth it, as with tanh for sign."
    if fit.shortfall is None or not fit.shortfall.axes:
        return f"If the equation has {jump}"
    problem = max((run.space for run in fit.space.runs), key=lambda block: block.dimension).problem
    names = " and ".join(problem.coordinates[axis] for axis in fit.shortfall.axes)
    if not (wanted := fit.shortfall.wanted):
        return f"It is too coarse along {names}, and refining it failed. If the solution has {jump}"
    outputs = f"{problem.component_count}, " * (problem.component_count > 1)
    return (
        f"It is too coarse along {names}, and the next mesh has {wanted:,} coefficients. Allow "
        f"them with Spline({outputs}max_coefficients={2 * int(float(f'{wanted:.2g}'))}), or fit a "
        f"shorter range of {names}. If the solution has {jump}"
    )


def off_point_doubts(space: Discretization, state: State) -> list[str]:
    """Whether the nets break an equation between its collocation points, enough to matter."""
    least = MET / 5 if space.noisy else 2 * MET
    missed = [
        f"{n} ({miss:.1%})" for n, miss in off_point_residuals(space, state).items() if miss > least
    ]
    if not missed:
        return []
    return [
        Doubt.of(
            DiscretizationWarning,
            f"Between the collocation points the fit misses {', '.join(missed)} far more than at "
            "them, so its small misfit misleads. Add collocation points; the equation may be "
            "wrong.",
        )
    ]


def rival_doubts(fit: Fit) -> list[str]:
    """The other minima that the search came upon."""
    values, shown = fit.state.values, []
    for rival in fit.rivals:
        values[fit.state.prior.scalars] = rival
        found = parameter_values(fit.space, values)
        shown.append(", ".join(f"{name} = {number(value, 4)}" for name, value in found.items()))
    if not shown:
        return []
    return [
        Doubt.of(
            LocalMinimumWarning,
            f"Another minimum fits the data about as well: {'; or '.join(shown)}. The bands hold "
            "for the reported one only. Choose between them with bounds or a prior, or measure "
            "more.",
        )
    ]
