"""What a model that the integrator solves holds between calls: its statement and its fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _archive
from .._messages import progress_bar
from ..diagnostics.shooting import report
from ..estimation.shooting.bases import bare, with_constants
from ..estimation.shooting.descent import OnStep
from ..estimation.shooting.effects import Variation
from ..estimation.shooting.fit import ShootingFit, restored
from ..estimation.shooting.learning import fit_all
from ..estimation.shooting.objective import Errors
from ..estimation.shooting.paths import variables_at
from ..estimation.summary import MAX_STEPS, FitReport, Location, report_header, saved_report
from ..expression.evaluation import Leaves, program
from ..expression.graph import Node
from ..linalg.arrays import Array
from ..problem.encoding import decoded, encoded
from ..problem.first_order import evaluated
from ..problem.statement import Statement, in_run, opened
from ..problem.value import Problem
from ..solvers.integrator.solver import Forcing
from .prediction import warn_if_failed


@dataclass(frozen=True)
class Solved:
    """A fit, with what is needed to speak of it in the user's words."""

    statement: Statement
    fit: ShootingFit
    saved: FitReport | None = None  # as a file had it

    @cached_property
    def report(self) -> FitReport:
        return self.saved or report(self.fit, self.statement)

    def at(self, run: int, times: Array, columns: list[Node], quiet: bool = False) -> Array:
        """Some expressions along one run's solution."""
        fit, problem = self.fit, self.fit.problem
        variables, failed = variables_at(
            fit.objective, fit.point, fit.minimum.errors.forcing, fit.tolerance, run, times
        )
        warn_if_failed(np.inf if quiet else failed)
        values = fit.point.by_run[None, run]
        return evaluated(problem, columns, problem.runs[run], times, variables, values)[0]

    def packed(self) -> tuple[dict[str, Any], _archive.Arrays]:
        """A header and arrays that hold the whole problem."""
        fit, errors = self.fit, self.fit.minimum.errors
        problem, arrays = encoded(fit.problem)
        header = {
            "problem": problem,
            "report": report_header(self.report),
            "overlapped": fit.overlapped,
            "tolerance": fit.tolerance,
            "correlation time": errors.correlation_time,
        }
        arrays = _archive.nested("problem", arrays) | {"z": fit.point.z, "levels": errors.levels}
        arrays |= _archive.nested("sizes", vars(fit.objective.sizes))
        arrays |= _archive.nested("variation", vars(errors.variation) if errors.variation else {})
        return header, arrays | _archive.nested(
            "forcing", vars(errors.forcing) if errors.forcing else {}
        )


def unpacked(statement: Statement, header: dict[str, Any], arrays: _archive.Arrays) -> Solved:
    problem, summary = (
        decoded(header["problem"], _archive.under("problem", arrays)),
        saved_report(header["report"]),
    )
    forcing, variation = _archive.under("forcing", arrays), _archive.under("variation", arrays)
    errors = Errors(
        arrays["levels"],
        header["correlation time"],
        Forcing(**forcing) if forcing else None,
        Variation(**variation) if variation else None,
    )
    fit = restored(
        problem, _archive.under("sizes", arrays), arrays["z"], errors, header["tolerance"]
    )
    location = Location(summary.equations, summary.inputs) if summary.equations else None
    fit = replace(
        fit, status=summary.status, location=location, overlapped=tuple(header["overlapped"])
    )
    return Solved(statement, fit, summary)


class Integrated:
    """Makes the fits of one statement, and keeps the latest."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.latest: Solved | None = None

    def solve(
        self,
        seed: int,
        progress: bool,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        start: Array | None = None,
        watcher: OnStep = None,
    ) -> Solved:
        """A new fit. With `start` it goes on from those values of the parameters."""
        with progress_bar("fit", None, progress) as bar:

            def on_step(*step: Any) -> None:
                bar.update()
                if watcher:
                    watcher(*step)

            found = fit_all(self.statement.problem, seed, max_steps, start, tolerance, on_step)
        return Solved(self.statement, found)

    def fitted(self, seed: int, progress: bool) -> Solved:
        """The latest fit. A model that has none is fitted first, in silence."""
        self.latest = self.latest or self.solve(seed, progress)
        return self.latest

    def resume(self, solved: Solved) -> None:
        """Take the fit that a checkpoint began with, as the unbroken run would have left it."""
        self.latest = self.latest or solved


def integrated(model: Any, anew: bool = False) -> Integrated | None:
    """That of the user's `model` argument, if the integrator solves it.

    A model that holds a fit by another solver keeps to that, unless it is to be fitted `anew`.
    """
    return model._integrated(anew) if hasattr(model, "_integrated") else None  # noqa: SLF001


def require_same(solved: Solved, path: _archive.PathLike) -> None:
    if found := difference(solved.fit.problem, solved.statement):
        raise ValueError(
            f"{path} comes from a different model: {found}. Build the model with the same "
            "equations, measurements and options as before."
        )


def difference(saved: Problem, statement: Statement) -> str | None:
    """How a problem in a file is neither that of a statement, nor that of its diagnosis."""
    found = [
        _difference(bare(saved), problem) for problem in (statement.problem, opened(statement)[0])
    ]
    stated, fitted = (
        {p.name for p in o.parameters if p.varies} for o in (statement.problem, saved)
    )
    if stated - fitted:  # a diagnosis may have found further ones
        return "it has other parameters that vary"
    return found[0] if all(found) else None


def _difference(saved: Problem, now: Problem) -> str | None:
    for name, then, present in zip(
        _facts(saved), *(_facts(problem).values() for problem in (saved, now))
    ):
        numbers = isinstance(present, np.ndarray)
        if np.shape(then) != np.shape(present) or not (
            np.allclose(
                then,
                present,
                1e-5,
                1e-7 * abs(np.nan_to_num(present, posinf=0, neginf=0)).max(initial=0),
                True,
            )
            if numbers
            else then == present
        ):
            return f"it has other {name}"
    return None


def _facts(problem: Problem) -> dict[str, Any]:
    """What the user stated, apart from guesses. Equations count by their values."""
    logs = [np.r_[log.times, log.values] for run in problem.runs for log in run.inputs]
    limits = [
        np.r_[
            unknown.lower, unknown.upper, [] if unknown.prior is None else unknown.prior[50:91:10]
        ]
        for unknown in problem.parameters
    ]
    return {
        "parameters": repr(list(problem.reported)),
        "learned terms": repr([(t.name, not t.auto and t.labels) for t in problem.terms]),
        "runs": repr([(run.name, len(run.times)) for run in problem.runs]),
        "bounds and priors": np.concatenate([np.zeros(0), *limits]),
        "times of the observations": problem.stacked("times") - problem.runs[0].start,
        "observations": problem.stacked("values"),
        "observations, by their windows": np.concatenate(
            [np.zeros(0) if r.windows is None else r.windows for r in problem.runs]
        ),
        "geometries": np.array([end for run in problem.runs for end in run.reach or ()], float),
        "levels of noise": problem.stacked("levels"),
        "kinds of noise": repr(
            [
                (s.name, "normal" if s.any_scale else s.kind, s.limits, s.estimated, s.correlated)
                for s in problem.sensors
            ]
        ),
        "inputs": np.concatenate([np.zeros(0), *logs]),
        "equations": np.concatenate([_probed(problem, run) for run in range(len(problem.runs))]),
    }


def _probed(problem: Problem, run: int) -> Array:
    """The residuals, the initial values and the readings at one arbitrary point."""
    problem = with_constants(problem)
    roots = [n for s in problem.states for n in (s.residual, *s.starts)] + list(problem.readings)
    roots = in_run(problem, run, problem.evaluated(roots))
    probed = problem.runs[run]
    leaves = Leaves(
        np.array([[probed.start + 0.37 * (probed.end - probed.start)]]),
        lambda state, orders: np.array([0.6 + 0.3 * np.cos(1 + state + 2.3 * orders[0])]),
        0.6 + 0.3 * np.sin(1.0 + np.arange(len(problem.parameters))),
        0.6 + 0.3 * np.sin(2.0 + np.arange(len(problem.inputs)))[None],
    )
    # In logarithms each counts by its own digits.
    return np.arcsinh(1e30 * np.array([np.ravel(v)[0] for v in program(tuple(roots))(leaves)]))
