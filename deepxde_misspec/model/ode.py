"""`ode`: a model from text and a table."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._deadline import limited_to
from .._messages import announce, progress_bar, without_numpy_warnings
from ..diagnostics.shooting import report, shared
from ..estimation.shooting.fit import ShootingFit, fit
from ..estimation.shooting.starts import first_values
from ..estimation.summary import MAX_STEPS, FitReport
from ..expression.graph import Node, rewritten
from ..linalg.arrays import Array
from ..problem.arguments import as_fraction, as_integer, as_list
from ..problem.magnitudes import magnitudes
from ..problem.value import Problem
from ..readers.equations import Equations
from ..readers.text import read
from ..solvers.integrator.smoother import drawn_paths
from .prediction import (
    columns_of,
    evaluated,
    forcing_of,
    only_run,
    run_named,
    times_in,
    warn_if_failed,
)

if TYPE_CHECKING:
    import sympy


def ode(
    equations: Any,
    table: Any,
    time: str = "t",
    by: str | None = None,
    parameters: Any = None,
    varies: Any = (),
    noise: Any = "auto",
) -> "ODE":
    """A model of ordinary differential equations, from text and a table of measurements.

    Parameters
    ----------
    equations : str
        One line each: `dx/dt = ...`, `d2x/dt2 = ...`, an initial value `x(0) = ...`, or a
        definition `y = ...`. A state or a definition that is a column is measured, any other column
        is an input, and the remaining names are parameters. The text is parsed, never executed.
    table : dict or DataFrame
        Named columns. Rows may be unsorted or repeated, and NaN is a gap.
    time : str
        The column of the time, which the equations call t.
    by : str, optional
        The column that tells the runs apart. They share the parameters, and each has its own
        initial values where the text gives none.
    parameters : dict, optional
        A guess or a `Parameter`, by name. A positive guess makes a positive parameter. Without a
        guess, the data's scales give one, and the parameter may have either sign.
    varies : sequence of str
        Reserved for parameters that differ between the runs. It must be empty.
    noise : "auto", "unknown", float, array_like or Noise, or a dict of those by column
        As for `Observations`. Each measured column has its own level, which the runs share.
    """
    if as_list(varies):
        raise NotImplementedError(
            f"`varies` is {varies!r}, but parameters cannot differ between runs. Leave it out, or "
            "fit each run by itself."
        )
    return ODE(*read(equations, table, time, by, parameters, noise))


class ODE:
    """What `ode` returns. It goes wherever a model goes, and nothing else makes one.

    With `by`, it iterates over the names of the runs, and `model["low"]` predicts for one.

    Attributes
    ----------
    report : FitReport or None
        The outcome of the latest `fit`. Its terms are named after the measured columns.
    """

    def __init__(self, problem: Problem, text: Equations) -> None:
        self._problem, self._text = problem, text
        self._fit: ShootingFit | None = None
        self.report: FitReport | None = None

    @without_numpy_warnings
    def fit(
        self,
        seed: int = 0,
        *,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        warm_start: bool = False,
        time_limit: float | None = None,
        progress: bool = True,
    ) -> FitReport:
        """Fit by Levenberg-Marquardt through an integrator, from several starts.

        Parameters
        ----------
        seed : int
            Chooses the random starts. The same seed gives the same fit.
        max_steps : int
            A limit on the steps from the best start.
        tolerance : float, optional
            The integrator's relative error in one step. By default it is lowered until it moves no
            estimate.
        warm_start : bool
            Go on from the latest fit, and try no other start.
        time_limit : float, optional
            Seconds. When they run out, the fit returns its best so far, with a warning.
        progress : bool
            Show a progress bar.
        """
        seed, max_steps = as_integer("seed", seed), as_integer("max_steps", max_steps, 1)
        tolerance = None if tolerance is None else as_fraction("tolerance", tolerance)
        start = self._fit.point.values if warm_start and self._fit else None
        with limited_to(time_limit), progress_bar("fit", None, progress) as bar:
            self._fit = fit(
                self._problem, seed, max_steps, start, tolerance, lambda *_: bar.update()
            )
        self.report = report(self._fit)
        announce(self.report.warnings)
        return self.report

    @property
    def parameters(self) -> dict[str, float]:
        """The fitted value of each parameter, by name. Before a fit, its first guess."""
        values = self._fit.point.values if self._fit else guesses_of(self._problem)
        return {name: float(value) for name, value in shared(self._problem, values).items()}

    @cached_property
    def equations(self) -> "list[sympy.Expr]":
        """The residuals, left side less right, with the definitions put in."""
        from ..expression.symbols import Names, as_sympy  # SymPy is slow to import

        problem = self._problem
        keyed = rewritten(
            [state.residual for state in problem.states],
            lambda node, _: Node("unknown", data=(0, node.data)) if node.op == "value" else None,
        )
        states, unknowns = (
            [own.name for own in part] for part in (problem.states, problem.parameters)
        )
        return as_sympy(keyed, Names([problem.time], states, problem.inputs, True, {0: unknowns}))

    def predict(self, x: Any, operator: str | None = None) -> Array:
        """The states at the times x, a column each; or an expression of them, such as "x + y"."""
        return _predicted(self, only_run(self._problem, "model"), x, operator)

    def __getitem__(self, name: Any) -> "_OneRun":
        return _OneRun(self, run_named(self._problem, name))

    def __iter__(self) -> Iterator[str]:
        return (run.name for run in self._problem.runs if run.name)

    def __repr__(self) -> str:
        problem = self._problem
        roles = {
            "Measured": [sensor.name for sensor in problem.sensors],
            "Inputs": problem.inputs,
            "Parameters": [own.name for own in problem.parameters],
        }
        lines = [line.text.strip() for line in self._text.lines]
        lines += [f"{role}: {', '.join(names)}." for role, names in roles.items() if names]
        count = len(problem.stacked("values"))
        return "\n".join([*lines, f"{count} measurements in {len(problem.runs)} run(s)."])


class _OneRun:
    def __init__(self, model: ODE, index: int) -> None:
        self._model, self._index = model, index

    def predict(self, x: Any, operator: str | None = None) -> Array:
        """As `ODE.predict`."""
        return _predicted(self._model, self._index, x, operator)


def statement_of(model: ODE) -> tuple[Problem, Equations]:
    return model._problem, model._text  # noqa: SLF001


def fitted(model: ODE, seed: int, progress: bool) -> tuple[ShootingFit, FitReport]:
    """The latest fit. A model that has none is fitted first, in silence."""
    if model._fit is None or model.report is None:  # noqa: SLF001
        with progress_bar("fit", None, progress) as bar:
            found = fit(statement_of(model)[0], seed, on_step=lambda *_: bar.update())
        model._fit, model.report = found, report(found)  # noqa: SLF001
    return model._fit, model.report  # noqa: SLF001


def guesses_of(problem: Problem) -> Array:
    return first_values(problem, magnitudes(problem))


@without_numpy_warnings
def _predicted(model: ODE, index: int, x: Any, operator: str | None) -> Array:
    if (found := model._fit) is None:  # noqa: SLF001
        raise RuntimeError("The model has no solution before it is fitted. Call `fit` first.")
    (problem, text), objective = statement_of(model), found.objective
    run, values = problem.runs[index], found.point.values[problem.places[index]]
    times, forcing = (
        times_in(problem, run, x),
        forcing_of(objective, found.minimum.errors.forcing, index),
    )
    path = objective.integrator.path(run, values, times, found.tolerance, forcing=forcing)
    warn_if_failed(path.failed)
    changes = np.zeros((1, path.slopes.shape[3]))
    variables = drawn_paths(path, changes, np.zeros(1), np.random.default_rng(0))
    return evaluated(problem, columns_of(text, operator), run, times, variables, values[None])[0]
