"""The end of a fit: one immutable value, and the report that its user reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._messages import Tabular
from ..numerics.arrays import Array
from ..spaces.space import Space
from .objective import State

OnStep = Callable[[Array], object] | None
MAX_STEPS = 600
# Exact terms count as met where their RMS misfit is below this fraction of their size.
MET = 5e-3


@dataclass(frozen=True, repr=False)
class FitReport(Tabular):
    """The outcome of `CorrectedModel.fit`.

    Attributes
    ----------
    converged : bool
        Whether the fit stopped by itself. A wrong equation can converge to a large misfit.
    reason : str
        Why it stopped.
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
    """

    converged: bool
    reason: str
    steps: int
    misfit: dict[str, float]
    noise: dict[str, float]
    parameters: dict[str, Any]
    history: dict[str, list[float]]
    warnings: tuple[str, ...]

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        verdict = "converged" if self.converged else "did not converge"
        rows = [("term", "RMS misfit", "noise")] + [
            (name, f"{misfit:.3g}", f"{self.noise[name]:.3g}" if name in self.noise else "-")
            for name, misfit in self.misfit.items()
        ]
        notes = [f"{name} = {number(value)}" for name, value in self.parameters.items()]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return f"The fit {verdict} in {self.steps} steps: {self.reason}.", rows, notes


def saved_report(header: Any) -> FitReport:
    """A report from a file's header."""
    return FitReport(**header | {"warnings": tuple(header["warnings"])})


def number(value: Any, digits: int = 5) -> str:
    """A scalar or a small array, to so many digits."""
    return ", ".join(f"{entry:.{digits}g}" for entry in np.ravel(value))


@dataclass(frozen=True)
class Fit:
    """All that posteriors and analyses need to know of a model."""

    space: Space
    state: State
    steps: int
    # "tolerance", "settled", "stalled" or "steps"
    stop: str
    sharpness: float = 0.0
    # Whether the equations are held more loosely than the noise calls for.
    limited: bool = False
    report: FitReport | None = None

    @property
    def converged(self) -> bool:
        return self.stop != "steps"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.report.warnings if self.report else ()

    @cached_property
    def residuals(self) -> Array:
        """In the user's units."""
        return self.space.residuals(self.state.values)


def default_tolerance(space: Space) -> float:
    return 1e-5 if space.epsilon < 1e-10 else 3e-5


def badness(result: Fit, weights: Fit) -> float:
    """The chi-squared of one fit under the weights of another, which has the same blocks."""
    return float(np.sum((result.residuals / weights.state.sigma(result.space.blocks)) ** 2))


def improves(new: Fit, old: Fit) -> bool:
    """Whether one fit is clearly better than another, by that other's own weights."""
    return badness(new, old) < 0.8 * badness(old, old)
