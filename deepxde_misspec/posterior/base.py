"""What `ensemble`, `hmc`, `laplace` and `simulate` return, whichever solver made it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .. import _archive
from .._messages import Tabular, announce
from .._types import OperatorLike
from ..linalg.arrays import Array
from .diagnostics import Diagnostics
from .fitted_sets import FittedSet
from .samples import Samples


class Posterior(Tabular, ABC):
    """Draws of the solution, the discrepancy and the unknowns. Methods make one; you do not.

    For `Experiments`, `posterior["low"]` predicts for the run of that name. For a model from `ode`
    an `operator` is text, such as "x + y", and a noise level has the name of its column.

    Attributes
    ----------
    parameters : dict of Samples
        Each `Parameter` and `dde.Variable`, by name.
    variation : dict of Samples
        For each parameter that varies, its standard deviation between the runs; if it is lognormal,
        that of its logarithm. `parameters` has the typical value, and a run's part has its own.
    noise : dict of Samples
        The noise of each noisy set of measurements, by its name in the fit's report. A noise
        that you gave is the same in every draw.
    correlation_time, process_noise : dict of Samples
        As in the fit's report, where the errors may be so. They are zero in the other draws.
    diagnostics : Diagnostics
        Whether the draws can be trusted.
    """

    parameters: dict[str, Samples]
    variation: dict[str, Samples]
    noise: dict[str, Samples]
    correlation_time: dict[str, Samples]
    process_noise: dict[str, Samples]
    diagnostics: Diagnostics
    _is_a_part: bool  # of a posterior of several runs

    @abstractmethod
    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, *, noise: Any = False
    ) -> Samples:
        """The solution at the points x, or `operator(x, y)` there, written like an equation.

        Parameters
        ----------
        x : array_like, shape (N, dimension)
            The points.
        operator : callable, optional
            It may use derivatives, parameters and functions, and may return a list of columns.
        noise : bool, float, array_like or Noise
            Predict new measurements. True gives them the noise, of whatever kind, that the
            observations of each component or of this operator have (its RMS if it varies).
            Numbers are the standard deviation of a normal error.
        """

    @abstractmethod
    def predict_discrepancy(self, x: ArrayLike) -> Samples:
        """s at the points x: a column for each corrected equation, then for each condition."""

    @abstractmethod
    def predict_source(self, x: ArrayLike, *, noise: Any = False) -> Samples:
        """The corrected residual of each equation: f, if it was written without f."""

    @abstractmethod
    def predict_rates(self, x: ArrayLike) -> Samples:
        """The right-hand side of the corrected system, along the solution at the points x.

        That is each output's highest derivative along the last coordinate. Its band holds however
        the parameters and s divide it between them.
        """

    @abstractmethod
    def function(self, target: Any = None) -> Callable[..., Samples]:
        """A learned discrepancy or `Function`, as a NumPy callable of its own inputs.

        `posterior.function()(u=values)` gives `Samples` of s at those values of its input u.
        Inputs go by position or by name, as numbers or arrays that broadcast together; the
        points of a grid come row by row. The first call outside the range that the data reached
        gives a warning.

        Parameters
        ----------
        target : str or Function, optional
            Which one. It may be left out if there is one discrepancy, or else one Function.
        """

    @abstractmethod
    def to_arviz(self, x: ArrayLike | None = None) -> Any:
        """The draws in ArviZ's format, with their chains: an `xarray.DataTree`.

        Its group `posterior` holds the parameters, and what was estimated of the noise. With the
        points x it also holds each output there, as it does at the data if there is nothing else.
        After `hmc` the group `sample_stats` holds `diverging`, `acceptance_rate`, `step_size` and
        `reached_max_treedepth`. ArviZ 0.23 and 1 both take it as it is.
        """

    @abstractmethod
    def save(self, path: _archive.PathLike) -> None:
        """Write everything to one file, at exactly this path. `load` reads it."""

    @abstractmethod
    def __getitem__(self, name: Any) -> "Posterior":
        """The part that belongs to one of several `Experiments`, with the names of its model."""

    @abstractmethod
    def _fitted_sets(self) -> list[FittedSet]:
        """All that is measured. A single exact value is a condition, unless it is all."""

    @abstractmethod
    def _term_inputs(self, target: Any) -> tuple[str, tuple[str, ...], Array]:
        """The name of a learned term, those of its inputs, and rows of their values."""


def fitted_sets(posterior: Posterior) -> list[FittedSet]:
    return posterior._fitted_sets()  # noqa: SLF001


def term_inputs(posterior: Posterior, target: Any) -> tuple[str, tuple[str, ...], Array]:
    return posterior._term_inputs(target)  # noqa: SLF001


def announced(posterior: Posterior) -> Posterior:
    """The same posterior, once its warnings are raised."""
    announce(posterior.diagnostics.warnings)
    return posterior
