"""Test the equation as it is written against the data."""

from typing import Any

from .._deadline import limited_to
from .._messages import Doubt, announce, progress_bar, without_numpy_warnings
from ..estimation.summary import Status
from ..model.integrated import integrated
from ..problem.arguments import as_integer
from .integrated import Examination
from .verdict import Check


@without_numpy_warnings
def check(
    model: Any, seed: int = 0, *, time_limit: float | None = None, progress: bool = True
) -> Check:
    """Test the equation as written, with its parameters and functions free, against the data.

    It fits the equation as written, and tests it for a term in any equation, or shared by two, of
    the states, their lower derivatives, the signals or the coordinates. A second fit, with the best
    such term, locates the fault. It uses the integrator or a spline where one applies, so that it
    does not depend on your net. The model is not changed.

    Parameters
    ----------
    model : CorrectedModel, Experiments or ODE
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    time_limit : float, optional
        Seconds. If they run out before the equation is fitted as written, the check is
        inconclusive.
    progress : bool
        Show a progress bar.
    """
    seed, solver = as_integer("seed", seed), integrated(model, anew=True)
    with limited_to(time_limit), progress_bar("check", None, progress) as bar:
        if solver:
            statement, known = solver.statement, solver.latest.fit if solver.latest else None
            if known and (known.problem.terms or known.status is not Status.CONVERGED):
                known = None
            verdict = Examination(statement, statement.problem, seed, bar.update, known).verdict
        else:
            from ..model.fitted import fitter_of
            from .traced import examined

            verdict, _ = examined(fitter_of(model), seed, bar.update)
    announce(note for note in verdict.notes if isinstance(note, Doubt))
    return verdict
