"""What `diagnose` needs of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import sympy

from ..estimation.summary import FitReport
from ..hypotheses.results import Hypotheses
from ..lack_of_fit.verdict import Check
from ..linalg.arrays import Array
from ..posterior.base import Posterior
from ..symbolic.laws import Laws
from .backtest import Backtest

SURE = 0.9999  # the probability from which a term is taken to depend on time itself
DRAWS = 1000  # behind the intervals of a diagnosis
Tick = Callable[[], object]


class Examiner(ABC):
    """Of one model, with all open that its user has not said. Making one tests the equation."""

    verdict: Check
    written: Any  # the solver's fit of the equation as written
    equations: list[sympy.Expr]  # the residuals of all runs, as they were when this was made
    coordinates: tuple[str, ...]
    kinds: set[str]  # of the noise
    was_late = False  # whether a step ran out of its own share of the time

    @abstractmethod
    def posterior(self, tick: Tick) -> Posterior:
        """With a free term in the most probable place; or without one, once the time is up."""

    @abstractmethod
    def hypotheses(self, posterior: Posterior, laws: Laws | None) -> Hypotheses:
        """All that can be weighed, with the free term and its laws."""

    @abstractmethod
    def report(self, posterior: Posterior) -> FitReport:
        """That of the fit behind it."""

    @abstractmethod
    def backtest(self, written: Any, corrected: Any, tick: Tick) -> Backtest | None:
        """Of two fits of the whole record. None if that is too short, or has no noise."""

    @abstractmethod
    def as_written(self) -> dict[str, Array]:
        """What the equation as written gives for each set of measurements, by least squares.

        Dependent errors would hide the misfit of a wrong equation.
        """
