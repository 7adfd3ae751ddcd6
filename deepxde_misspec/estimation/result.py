"""The end of a fit: one immutable value, and the report that its user reads."""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._deadline import out_of_time
from ..discretization.base import Discretization
from ..discretization.blocks import Block
from ..linalg.arrays import Array, rms
from ..problem.formulation import SOLUTION
from ..problem.likelihoods import NORMAL
from .evidence import negative_log_evidence
from .objective import Objective, State, standardised
from .summary import DECISIVE, FitReport, Location, Status

OnStep = Callable[[], object] | None
Watcher = Callable[[Discretization, Array, Array], object]
# Exact terms count as met where their RMS misfit is below this fraction of their size.
MET = 5e-3


@dataclass(frozen=True)
class Shortfall:
    """Why a mesh stayed too coarse."""

    axes: tuple[int, ...]  # that are unresolved, the worst first; none if a sign is too soft
    error: float  # what a finer mesh would change in the solution, against its size
    wanted: int  # the coefficients of the next mesh, if the budget kept it out; else 0


@dataclass(frozen=True)
class SolverState:
    """What solving has found out beside the minimum, and a further descent would not find again."""

    inverse_length: float = 0.0
    # Whether the net or the finest mesh falls short of what the noise calls for.
    limited: bool = False
    # By how much posteriors are widened, for an error of the representation that remains.
    widening: float = 1.0
    shortfall: Shortfall | None = None
    # The user's own net, if the fit has another representation.
    home: Discretization | None = None
    # Other minima that suit the data about as well, each as the values of the parameters.
    rivals: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Fit:
    """All that posteriors and analyses need to know of a model."""

    space: Discretization
    state: State
    steps: int
    # Converged: "tolerance", "settled" or "stalled". Not: "stuck", "rounds", "steps" or "time".
    stop: str
    solver: SolverState = SolverState()
    report: FitReport | None = None
    # For each step, the RMS of each block.
    history: tuple[list[float], ...] = ()
    # If the parameters are pinned: each row is a change of them by one standard error.
    spread: Array = field(default_factory=lambda: np.zeros((0, 0)))
    location: Location | None = None
    overlapped: tuple[str, ...] = ()  # the parameters whose effects s was kept from having
    # What was worked out of it at some cost, each with the state that it holds for.
    cache: dict[str, Any] = field(default_factory=dict, compare=False)

    @cached_property
    def negative_log_evidence(self) -> float:
        return negative_log_evidence(self.space, self.state)

    def with_solver(self, **changes: Any) -> "Fit":
        """With these fields of its solver's state changed."""
        return replace(self, solver=replace(self.solver, **changes))

    def continued_by(self, new: "Fit") -> "Fit":
        """A further descent of this fit, which takes over its solver's state."""
        return replace(new, solver=replace(self.solver, limited=new.limited or self.limited))

    @property
    def inverse_length(self) -> float:
        return self.solver.inverse_length

    @property
    def limited(self) -> bool:
        return self.solver.limited

    @property
    def widening(self) -> float:
        return self.solver.widening

    @property
    def shortfall(self) -> Shortfall | None:
        return self.solver.shortfall

    @property
    def home(self) -> Discretization | None:
        return self.solver.home

    @property
    def rivals(self) -> tuple[Array, ...]:
        return self.solver.rivals

    @property
    def status(self) -> Status:
        if not self.finished:
            return Status.TIME_LIMIT if self.stop == "time" else Status.STEP_LIMIT
        if self.state.penalty_scale:
            return Status.INFEASIBLE
        return Status.STALLED if self.stop in ("stuck", "rounds") else Status.CONVERGED

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def in_own_weights(self) -> bool:
        """Whether the solution lives in the user's own net."""
        return self.home is None and self.space.traits.in_weights

    @property
    def too_coarse(self) -> bool:
        """Whether it is `limited` by the finest mesh that it could afford."""
        return self.limited and self.space.traits.adaptive

    @property
    def lacks_capacity(self) -> bool:
        """Whether a net ended because it could not meet its exact terms."""
        return self.limited and self.stop == "rounds" and not self.too_coarse

    @property
    def finished(self) -> bool:
        """Whether it ended by itself, at a minimum or not."""
        return self.stop not in ("steps", "time")

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.report.warnings if self.report else ()

    @cached_property
    def residuals(self) -> Array:
        """In the user's units."""
        return self.space.residuals(self.state.values)

    @cached_property
    def standardised(self) -> Array:
        """The residuals in the units in which they should be standard normal."""
        return Objective(self.space, self.state).defect(self.state.z)


def default_tolerance(space: Discretization) -> float:
    return 1e-5 if space.epsilon < 1e-10 else 3e-5


def chi_squared(result: Fit, weights: Fit) -> float:
    """The chi-squared of one fit under the weights of another, on the rows that they share."""
    sigma = weights.state.sigma(weights.space.blocks)
    known = {
        b.name: sigma[b.rows]
        for b in weights.space.blocks
        if not (b.constrained or b.smooths or b.forced)
    }
    with_known_noise = [
        b for b in result.space.blocks if not b.constrained and len(known.get(b.name, ())) == b.size
    ]
    return float(
        sum(
            np.sum(standardised(b, result.residuals[b.rows], known[b.name]) ** 2)
            for b in with_known_noise
        )
    )


def improves(new: Fit, old: Fit) -> bool:
    """Whether one fit of a model is decisively better than another, on the rows that both fit."""
    if _has_dependent_errors(new) or _has_dependent_errors(old):
        return new.negative_log_evidence < old.negative_log_evidence - DECISIVE
    shared = {b.name for b in new.space.blocks if not b.constrained}
    shared &= {b.name for b in old.space.blocks if not b.constrained}
    return neg_log_likelihood(new, shared) < neg_log_likelihood(old, shared) - DECISIVE


def _has_dependent_errors(fit: Fit) -> bool:
    return bool(fit.state.memory.any()) or any(block.forced for block in fit.space.blocks)


def misfits(blocks: Sequence[Block], r: Array) -> list[float]:
    """The RMS of each block; NaN for those beyond the end of r."""
    return [
        float(np.sqrt(np.mean(r[block.rows] ** 2))) if block.rows.stop <= len(r) else np.nan
        for block in blocks
    ]


@dataclass(frozen=True)
class Watched:
    """An `OnStep` whose `watcher` gets the space, the values and the residuals of each step."""

    tick: Callable[[], object]
    watcher: Watcher

    def __call__(self) -> None:
        self.tick()


class Trail:
    """Counts the steps of a fit against its limit, and keeps the misfits after each."""

    def __init__(self, limit: int, on_step: OnStep, history: Sequence[list[float]] = ()) -> None:
        self.limit, self.on_step, self.history = limit, on_step, list(history)

    @property
    def left(self) -> int:
        return 0 if out_of_time() else self.limit - len(self.history)

    def branch(self) -> "Trail":
        """A trail for an attempt that may be given up."""
        return Trail(self.limit, self.on_step, self.history)

    def within(self, steps: int) -> "Trail":
        """The same trail, for at most so many more steps."""
        part = copy.copy(self)
        part.limit = min(self.limit, len(self.history) + steps)
        return part

    def recorder(self, objective: Objective) -> Callable[[Array, Array], None]:
        """What `minimise` calls after each step."""

        def record(z: Array, r: Array) -> None:
            self.history.append(misfits(objective.space.blocks, r))
            if self.on_step is not None:
                self.on_step()
            if isinstance(self.on_step, Watched):
                self.on_step.watcher(objective.space, objective.prior.values(z), r)

        return record


def parameter_values(space: Discretization, values: Array) -> dict[str, Array]:
    """Each parameter in its own shape."""
    return {
        name: values[space.layout.span(name)].reshape(constant.shape)
        for name, constant in space.unknowns.parameters.items()
    }


def noise_levels(space: Discretization, state: State) -> dict[str, float]:
    """The RMS noise of each noisy set of measurements."""
    levels = misfits(space.blocks, state.sigma(space.blocks))
    return {b.name: level for b, level in zip(space.blocks, levels) if b.noisy}


def neg_log_likelihood(fit: Fit, names: Collection[str] | None = None) -> float:
    """Minus the log posterior, with each unknown noise at its best.

    Of the exact blocks only those count that have these `names`, if any are given.
    """
    space, state, total = fit.space, fit.state, 0.0
    if _has_dependent_errors(fit):
        return fit.negative_log_evidence
    sigma = state.sigma(space.blocks)
    for block, size in zip(space.blocks, state.sizes):
        r = fit.residuals[block.rows]
        if block.likelihood is not NORMAL:
            total += block.likelihood.cost(r + block.values, block.values, sigma[block.rows]).sum()
        elif block.noisy and not block.estimated:
            total += np.sum((r / sigma[block.rows]) ** 2) / 2
        elif block.exact and not block.constrained and (names is None or block.name in names):
            least = MET if space.leaves_slack else default_tolerance(space)
            total += block.size * np.log(max(rms(r), least * size, 1e-300))
    for pool in space.pools:
        if space.blocks[pool[0]].likelihood is NORMAL:
            r = np.concatenate([fit.residuals[space.blocks[index].rows] for index in pool])
            total += len(r) * np.log(max(rms(r), 1e-300))
    return float(total + np.sum(state.z[space.layout.span(SOLUTION).stop :] ** 2) / 2)
