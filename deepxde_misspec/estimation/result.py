"""The end of a fit: one immutable value, and the report that its user reads."""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from .._deadline import out_of_time
from .._messages import Tabular, with_doubts, with_kinds
from ..backend.blocks import Block
from ..backend.joint import SOLUTION
from ..discretization.base import Discretization
from ..linalg.arrays import Array, rms
from ..problem.likelihoods import NORMAL
from .evidence import negative_log_evidence
from .objective import Objective, State, standardised

OnStep = Callable[[], object] | None
Watcher = Callable[[Discretization, Array, Array], object]
MAX_STEPS = 600
# Exact terms count as met where their RMS misfit is below this fraction of their size.
MET = 5e-3


DECISIVE = 5.0  # nats: a Bayes factor of 150, which Kass and Raftery (1995) call very strong


class Status(StrEnum):
    """Why a fit ended."""

    CONVERGED = "converged"
    """It met its test of convergence. A wrong equation can converge to a large misfit."""
    STEP_LIMIT = "step limit"
    """It reached `max_steps`."""
    TIME_LIMIT = "time limit"
    """It reached `time_limit`."""
    STALLED = "stalled"
    """It made no more progress, though it was not at a minimum."""
    INFEASIBLE = "infeasible"
    """The equations could not be solved near the data."""


@dataclass(frozen=True, repr=False)
class FitReport(Tabular):
    """The outcome of `CorrectedModel.fit`.

    Attributes
    ----------
    converged : bool
        Whether the test of convergence was met.
    status : Status
        Why it ended.
    reason : str
        The same in words.
    steps : int
        The number of Levenberg-Marquardt steps.
    misfit : dict
        The RMS residual of each term, in your units. A condition is named by its class and its
        position in your list, as in "Observations 0".
    noise : dict
        The noise of each noisy term: as estimated, or the RMS of what you gave.
    parameters : dict
        The fitted value of each parameter.
    history : dict
        The RMS residual of each term after each step; NaN before the term was switched on.
    warnings : tuple of str
        What should not be trusted, each with its remedy.
    representation : str or None
        What the solution is, if it is not your net: "a spline on 40 cells", say.
    refined : bool
        Whether that took the place of your net, which limited the answer or was too large.
    outliers : dict
        For each set of measurements that has any, the rows of your arrays that "robust" noise
        discounts, or that stand far out under normal noise.
    errors : dict
        The probability of "independent" errors, "correlated" ones and "process noise", as far as
        you left them open. The fit is that of the most probable, and posteriors allow for each.
    correlation_time : dict
        For each set of measurements whose errors are correlated, the time τ of exp(-gap / τ).
    process_noise : dict
        For each equation that has a random force, the standard deviation of its integral over one
        unit of time.
    equations : dict
        For `Discrepancy("auto")`, the probability of each place of the term, the greatest first:
        (3,) is equation 3, (2, 4) two that share it, and () no term at all.
    inputs : dict
        Likewise the probability that the term depends on each input, given its best place.
    notes : tuple of str
        What helps to read the result, and is no reason to doubt it.
    """

    converged: bool
    reason: str
    steps: int
    misfit: dict[str, float]
    noise: dict[str, float]
    parameters: dict[str, Any]
    history: dict[str, list[float]]
    warnings: tuple[str, ...]
    representation: str | None = None
    refined: bool = False
    outliers: dict[str, list[int]] = field(default_factory=dict)
    status: Status = Status.CONVERGED
    errors: dict[str, float] = field(default_factory=dict)
    correlation_time: dict[str, float] = field(default_factory=dict)
    process_noise: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    equations: dict[tuple[int, ...], float] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        verdict = "converged" if self.converged else "did not converge"
        rows = [("term", "RMS misfit", "noise")] + [
            (name, f"{misfit:.3g}", f"{self.noise[name]:.3g}" if name in self.noise else "-")
            for name, misfit in self.misfit.items()
        ]
        notes = [f"{name} = {number(value)}" for name, value in self.parameters.items()]
        if self.representation:
            why = ", refined from the net, which holds the nearest fit to it" * self.refined
            notes.append(f"The solution is {self.representation}{why}.")
        notes += [f"Outliers in {name}: rows {own}." for name, own in self.outliers.items()]
        notes += errors_in_words(self) + list(self.notes)
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return f"The fit {verdict} in {self.steps} steps: {self.reason}.", rows, notes


def errors_in_words(report: FitReport) -> list[str]:
    """What a fit says of how its errors hang together, if that was open."""
    ranked = sorted(report.errors.items(), key=lambda item: -item[1])
    chances = ", ".join(f"{name} {chance:.2f}" for name, chance in ranked)
    times = ", ".join(f"{t:.3g} in {name}" for name, t in report.correlation_time.items())
    forces = ", ".join(f"{q:.3g} in {name}" for name, q in report.process_noise.items())
    return [
        *[f"The probability of each model of the errors: {chances}."] * (len(ranked) > 1),
        *[f"The errors are correlated over a time of {times}."] * bool(times),
        *[f"The process noise is {forces}."] * bool(forces),
    ]


def report_header(report: FitReport | None) -> dict[str, Any] | None:
    if report is None:
        return None
    return with_kinds(asdict(report)) | {"equations": list(report.equations.items())}


def saved_report(header: Any) -> FitReport:
    """A report from a file's header. Before version 3 only the steps could run out."""
    status = header.get("status", Status.CONVERGED if header["converged"] else Status.STEP_LIMIT)
    return replace(
        FitReport(**with_doubts(header)),
        status=Status(status),
        notes=tuple(header.get("notes", ())),
        equations={tuple(key): chance for key, chance in header.get("equations", ())},
    )


def number(value: Any, digits: int = 5) -> str:
    """A scalar or a small array, to so many digits."""
    return ", ".join(f"{entry:.{digits}g}" for entry in np.ravel(value))


@dataclass(frozen=True)
class Location:
    """Where a term is that the data were to place, as in `FitReport`."""

    equations: dict[tuple[int, ...], float]
    inputs: dict[str, float]


@dataclass(frozen=True)
class Shortfall:
    """Why a mesh stayed too coarse."""

    axes: tuple[int, ...]  # that are unresolved, the worst first; none if a sign is too soft
    error: float  # what a finer mesh would change in the solution, against its size
    wanted: int  # the coefficients of the next mesh, if the budget kept it out; else 0


@dataclass(frozen=True)
class Fit:
    """All that posteriors and analyses need to know of a model."""

    space: Discretization
    state: State
    steps: int
    # Converged: "tolerance", "settled" or "stalled". Not: "stuck", "rounds", "steps" or "time".
    stop: str
    inverse_length: float = 0.0
    # Whether the net or the finest mesh falls short of what the noise calls for.
    limited: bool = False
    # By how much posteriors are widened, for an error of the representation that remains.
    widening: float = 1.0
    report: FitReport | None = None
    # For each step, the RMS of each block.
    history: tuple[list[float], ...] = ()
    # The user's own net, if the fit has another representation.
    home: Discretization | None = None

    # Other minima that suit the data about as well, each as the values of the parameters.
    rivals: tuple[Array, ...] = ()
    # If the parameters are pinned: each row is a change of them by one standard error.
    spread: Array = field(default_factory=lambda: np.zeros((0, 0)))

    shortfall: Shortfall | None = None
    location: Location | None = None
    overlapped: tuple[str, ...] = ()  # the parameters whose effects s was kept from having
    # What was worked out of it at some cost, each with the state that it holds for.
    cache: dict[str, Any] = field(default_factory=dict, compare=False)

    @cached_property
    def negative_log_evidence(self) -> float:
        return negative_log_evidence(self.space, self.state)

    def continued_by(self, new: "Fit") -> "Fit":
        """A further descent of this fit, with what is known of its mesh and its rivals."""
        kept = ("inverse_length", "widening", "shortfall", "home", "rivals")
        own = {name: getattr(self, name) for name in kept}
        return replace(new, limited=new.limited or self.limited, **own)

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
    def lacks_capacity(self) -> bool:
        """Whether a net ended because it could not meet its exact terms."""
        return self.limited and self.stop == "rounds" and not self.space.is_collocation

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
    own = [
        b for b in result.space.blocks if not b.constrained and len(known.get(b.name, ())) == b.size
    ]
    return float(
        sum(np.sum(standardised(b, result.residuals[b.rows], known[b.name]) ** 2) for b in own)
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
        name: values[space.layout.span(name)].reshape(tuple(variable.shape))
        for name, variable in space.joint.parameter_variables.items()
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
            # With noise, a net is meant to leave its equations some slack.
            least = MET if space.noisy and not space.is_collocation else default_tolerance(space)
            total += block.size * np.log(max(rms(r), least * size, 1e-300))
    for pool in space.pools:
        if space.blocks[pool[0]].likelihood is NORMAL:
            r = np.concatenate([fit.residuals[space.blocks[index].rows] for index in pool])
            total += len(r) * np.log(max(rms(r), 1e-300))
    return float(total + np.sum(state.z[space.layout.span(SOLUTION).stop :] ** 2) / 2)
