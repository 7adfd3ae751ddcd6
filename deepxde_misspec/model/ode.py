"""`ode`: a model from text and a table."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._deadline import limited_to
from .._messages import announce, without_numpy_warnings
from ..estimation.shooting.starts import first_values
from ..estimation.summary import MAX_STEPS, FitReport
from ..linalg.arrays import Array
from ..problem.arguments import as_fraction, as_integer
from ..problem.magnitudes import magnitudes
from ..readers.text import read
from ..readers.text_statement import TextStatement, TypedStatement
from .integrated import Integrated
from .prediction import (
    only_run,
    run_named,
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
        The parameters of which each run has its own value, drawn about a typical one: lognormal if
        it is positive, and else normal. Initial values that the text does not give then vary too.
    noise : "auto", "unknown", float, array_like or Noise, or a dict of those by column
        As for `Observations`. Each measured column has its own level, which the runs share.
    """
    varies = [varies] if isinstance(varies, str) else list(() if varies is None else varies)
    return ODE(TypedStatement(*read(equations, table, time, by, parameters, noise, varies)))


class ODE:
    """What `ode` returns. It goes wherever a model goes, and nothing else makes one.

    With `by`, it iterates over the names of the runs, and `model["low"]` predicts for one.

    Attributes
    ----------
    report : FitReport or None
        The outcome of the latest `fit`. Its terms are named after the measured columns.
    """

    def __init__(self, statement: TextStatement) -> None:
        self._statement, self._problem = statement, statement.problem
        self._solver = Integrated(statement)

    def _integrated(self, anew: bool) -> Integrated:
        return self._solver

    @property
    def report(self) -> FitReport | None:
        return self._solver.latest.report if self._solver.latest else None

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
        latest = self._solver.latest
        start = latest.fit.point.values if warm_start and latest else None
        with limited_to(time_limit):
            self._solver.latest = found = self._solver.solve(
                seed, progress, max_steps, tolerance, start
            )
        announce(found.report.warnings)
        return found.report

    @property
    def parameters(self) -> dict[str, float]:
        """The fitted value of each parameter, by name. Before a fit, its first guess."""
        problem, latest = self._problem, self._solver.latest
        values = latest.fit.point.values if latest else first_values(problem, magnitudes(problem))
        return {name: float(values[place]) for name, place in problem.reported.items()}

    @cached_property
    def equations(self) -> "list[sympy.Expr]":
        """The residuals, left side less right, with the definitions put in."""
        from ..problem.formulas import in_symbols  # SymPy is slow to import

        return in_symbols(
            self._statement, self._problem, [s.residual for s in self._problem.states]
        )

    def predict(self, x: ArrayLike, operator: str | None = None) -> Array:
        """The states at the times x, a column each; or an expression of them, such as "x + y"."""
        return _OneRun(self._solver, only_run(self._problem, "model")).predict(x, operator)

    def __getitem__(self, name: Any) -> "_OneRun":
        return _OneRun(self._solver, run_named(self._problem, name))

    def __iter__(self) -> Iterator[str]:
        return (run.name for run in self._problem.runs if run.name)

    def __repr__(self) -> str:
        problem = self._problem
        roles = {
            "Measured": [sensor.name for sensor in problem.sensors],
            "Inputs": list(filter(None, problem.inputs)),
            "Parameters": [unknown.name for unknown in problem.parameters if not unknown.hidden],
            "Varying": [problem.parameters[index].name for index in problem.varying],
        }
        lines = self._statement.lines
        lines += [f"{role}: {', '.join(names)}." for role, names in roles.items() if names]
        count = len(problem.stacked("values"))
        return "\n".join([*lines, f"{count} measurements in {len(problem.runs)} run(s)."])


class _OneRun:
    def __init__(self, solver: Integrated, index: int) -> None:
        self._solver, self._index = solver, index

    @without_numpy_warnings
    def predict(self, x: ArrayLike, operator: str | None = None) -> Array:
        """As `ODE.predict`."""
        if (solved := self._solver.latest) is None:
            raise RuntimeError("The model has no solution before it is fitted. Call `fit` first.")
        statement, problem = solved.statement, solved.fit.problem
        columns = (
            statement.columns(problem, self._index, operator)
            if operator is not None
            else problem.outputs
        )
        return solved.at(
            self._index, statement.times(problem.runs[self._index], x), list(columns or ())
        )
