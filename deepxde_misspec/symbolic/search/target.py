"""The curve that formulas are fitted to, and how a misfit to it is measured."""

import math
from collections.abc import Collection, Mapping

import numpy as np
import sympy
from scipy import linalg

from ..formulas.knowledge import Knowledge

# The draws say little about directions outside their leading modes. A misfit there counts as one
# standard deviation once it is this fraction of the band's width.
_FLOOR = 0.05
# An input whose mean is this many standard deviations from zero is also offered centred.
_FAR = 10.0
FEWEST_POINTS = 3


class SearchTarget:
    """The mean of some draws, with their covariance as the metric.

    Parameters
    ----------
    inputs
        One array of shape (N,) per name.
    draws
        Shape (D, N).
    freedom
        Roughly how many independent numbers the curve is taken to hold. The more, the more
        complexity a given gain in accuracy can buy.
    free
        Rows of curves that may be added at no cost, as the equation's parameters can.
    knowledge
        What is known of the formulas beforehand.
    likely
        The inputs of which products are formed. By default all.
    """

    def __init__(
        self,
        inputs: Mapping[str, np.ndarray],
        draws: np.ndarray,
        freedom: float = 20.0,
        free: np.ndarray | None = None,
        knowledge: Knowledge | None = None,
        likely: Collection[str] = (),
    ) -> None:
        self.names = tuple(inputs)
        self.likely = set(likely) & set(inputs) or set(inputs)
        self.columns = [np.asarray(column, dtype=float) for column in inputs.values()]
        self.freedom = freedom
        self.knowledge = knowledge or Knowledge(dict(zip(self.names, self.columns)))
        draws = np.asarray(draws, dtype=float)
        _check_arrays(self.names, self.columns, draws)
        count, points = draws.shape

        self.mean = draws.mean(axis=0)
        deviations = (draws - self.mean) / math.sqrt(max(count - 1, 1))
        spread = np.linalg.norm(deviations, axis=0)
        # Where the draws happen to cross, one point must not outweigh all the others.
        least = max(0.2 * np.median(spread), 1e-7 * self.mean.std(), 1e-13 * abs(self.mean).max())
        self.std = np.maximum(spread, least or spread.max() or 1.0)

        # In units of std the covariance is points * (modes diag(variances) modesᵀ + floor I).
        # Few draws miss some of the true modes, so their floor is higher.
        scaled = deviations / (self.std * math.sqrt(points))
        _, singular, modes = np.linalg.svd(scaled, full_matrices=False)
        floor = _FLOOR**2 + 1.0 / count**1.5
        leading = singular**2 > 0.01 * floor
        self._modes = modes[leading]
        self._shrink = 1.0 - np.sqrt(floor / (floor + singular[leading] ** 2))
        self._weights = 1.0 / (self.std * math.sqrt(points * floor))
        self._free = np.zeros((0, points))
        if free is not None and len(free):
            self._free = linalg.orth(self.whiten(free).T, 1e-6).T
        self._signal = float(np.sum(self.whiten(self.mean - np.median(self.mean)) ** 2))

    def whiten(self, curves: np.ndarray) -> np.ndarray:
        """Map curves of shape (..., N) to where the mean's errors are independent and of size 1."""
        scaled = curves * self._weights
        white = scaled - (scaled @ self._modes.T * self._shrink) @ self._modes
        if not len(self._free):
            return white
        left = white - (white @ self._free.T) @ self._free
        # What only rounding keeps apart from the free curves is one of them.
        apart = np.linalg.norm(left, axis=-1) > 1e-6 * np.linalg.norm(white, axis=-1)
        return left * apart[..., None]

    def cost(self, chi2: np.ndarray | float, constants: np.ndarray | int) -> np.ndarray:
        """Roughly minus the log evidence, in nats, of a fit with so many constants.

        The likelihood is Student's, because the true error may be several times the spread of
        the draws: past that point only ratios of misfits count. Each constant pays for the
        digits that the fit resolves.
        """
        digits = 0.5 + 0.5 * np.log1p(self._signal / (self.freedom + chi2))
        return 0.5 * self.freedom * np.log1p(chi2 / self.freedom) + constants * digits

    def variables(self) -> list[tuple[sympy.Symbol, np.ndarray, sympy.Rational]]:
        """Each input that varies: its symbol, its column, and a round origin near its values.

        The origin is 0 unless the values are far from zero for their spread.
        """
        found = []
        for name, column in zip(self.names, self.columns):
            if np.ptp(column) > 0:
                origin = sympy.Integer(0)
                if abs(column.mean()) > _FAR * column.std():
                    step = sympy.Integer(10) ** math.floor(math.log10(np.ptp(column)))
                    origin = step * round(float(column.mean()) / float(step))
                found.append((sympy.Symbol(name), column, origin))
        return found


def _check_arrays(names: tuple[str, ...], columns: list[np.ndarray], draws: np.ndarray) -> None:
    if not names:
        raise ValueError("inputs is empty: give at least one named column for the formula to use.")
    if draws.ndim != 2 or draws.shape[0] < 1 or draws.shape[1] < FEWEST_POINTS:
        raise ValueError(
            f"draws must have shape (draws, points) with at least {FEWEST_POINTS} points; "
            f"got {draws.shape}."
        )
    if not np.isfinite(draws).all():
        raise ValueError("The values to fit contain NaN or infinity: check that the fit converged.")
    for name, column in zip(names, columns):
        if column.shape != draws.shape[1:]:
            raise ValueError(
                f"inputs[{name!r}] must have shape {draws.shape[1:]}, one value per point; "
                f"got {column.shape}."
            )
        if not np.isfinite(column).all():
            raise ValueError(f"inputs[{name!r}] contains NaN or infinity: leave those points out.")
