"""The report of a fit, whichever solver made it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from .._messages import Tabular, with_doubts, with_kinds

MAX_STEPS = 600  # the default of `fit`
DECISIVE = 5.0  # nats: a Bayes factor of 150, which Kass and Raftery (1995) call very strong
INDEPENDENT, CORRELATED, PROCESS_NOISE = "independent", "correlated", "process noise"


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


@dataclass(frozen=True)
class Location:
    """Where a term is that the data were to place, as in `FitReport`."""

    equations: dict[tuple[int, ...], float]
    inputs: dict[str, float]


@dataclass(frozen=True, repr=False)
class FitReport(Tabular):
    """The outcome of a model's `fit`.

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
    variation : dict
        For each parameter that varies, its standard deviation between the runs; if it is
        lognormal, that of its logarithm. `parameters` has the typical values.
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
    variation: dict[str, float] = field(default_factory=dict)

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
        notes += [f"Outliers in {name}: rows {rows}." for name, rows in self.outliers.items()]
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


def place_name(equations: tuple[int, ...]) -> str:
    if len(equations) > 1:
        return f"equations {' and '.join(map(str, equations))}"
    return f"equation {equations[0]}" if equations else "none"


def term_notes(location: Location | None, overlapped: Sequence[str]) -> list[str]:
    """What helps to read a learned term. It could do what the `overlapped` parameters can."""
    notes = []
    if location is not None:
        places = [
            f"{place_name(key)} {p:.2f}" for key, p in location.equations.items() if p >= 0.01
        ]
        inputs = [f"{name} {p:.2f}" for name, p in location.inputs.items() if p >= 0.01]
        notes.append(f"The probability of each place of the missing term: {', '.join(places)}.")
        if inputs:
            notes.append(f"The probability that it depends on each input: {', '.join(inputs)}.")
    if overlapped:
        notes.append(
            f"The discrepancy could do what {', '.join(overlapped)} can, so only their sum is "
            "known: here it is the part that no parameter can take. A formula tells them apart."
        )
    return notes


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
