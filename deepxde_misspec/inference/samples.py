"""Draws of one quantity from a posterior."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import stats

from ..problem.arguments import Array, as_fraction

# With fewer draws than this, the tails are too sparse for their quantiles to be used.
_FEW = 100


class Samples(NDArrayOperatorsMixin):
    """Draws of a quantity. Arithmetic, NumPy's functions and indexing go draw by draw.

    Attributes
    ----------
    draws : ndarray
        Shape (draws, points, columns), or (draws,) for a parameter.
    """

    def __init__(self, draws: Any, bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.draws: Array = np.asarray(draws)
        self._bounds = bounds

    @property
    def mean(self) -> Any:
        """The mean over the draws."""
        return self.draws.mean(axis=0)

    @property
    def std(self) -> Any:
        """The standard deviation over the draws."""
        return self.draws.std(axis=0)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper end of the central interval with this probability.

        With 100 draws or more these are quantiles. With fewer, quantiles would fall short
        (twenty draws span only 90%), so it is Student's interval for one more draw.
        """
        tail, count = (1 - as_fraction("level", level)) / 2, len(self.draws)
        if count >= _FEW or count < 2:
            lower, upper = np.quantile(self.draws, [tail, 1 - tail], axis=0)
            return lower, upper
        half = stats.t.isf(tail, count - 1) * np.sqrt((count + 1) / (count - 1)) * self.std
        return np.clip(self.mean - half, *self._bounds), np.clip(self.mean + half, *self._bounds)

    def __getitem__(self, index: Any) -> "Samples":
        """Select points and columns, as in `mean`: `samples[:, 0]` is the first column."""
        index = index if isinstance(index, tuple) else (index,)
        return Samples(self.draws[(slice(None), *index)], self._bounds)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        own = [item.draws for item in inputs if isinstance(item, Samples)]
        if len({len(draws) for draws in own}) > 1:
            raise ValueError(
                f"Samples with {len(own[0])} and {len(own[-1])} draws cannot be combined draw by "
                "draw; take both from one posterior."
            )
        shape = max((draws.shape for draws in own), key=len)
        rank = max(len(shape), *(np.ndim(i) + 1 for i in inputs if not isinstance(i, Samples)), 1)
        kwargs.pop("out", None)  # `a += b` makes new samples, and leaves the posterior's alone
        return Samples(ufunc(*(_aligned(item, shape, rank) for item in inputs), **kwargs))

    def __repr__(self) -> str:
        if self.draws.ndim == 1:
            lower, upper = self.interval()
            return f"{self.mean:.5g} ± {self.std:.2g} (95% interval {lower:.5g} to {upper:.5g})"
        return f"Samples({len(self.draws)} draws of shape {self.draws.shape[1:]})"


def _aligned(item: Any, shape: tuple[int, ...], rank: int) -> Array:
    """An operand whose axes line up with draws, points and columns, in that order."""
    if isinstance(item, Samples):
        return item.draws.reshape(item.draws.shape + (1,) * (rank - item.draws.ndim))
    array = np.asarray(item)
    one_per_point = len(shape) == 3 and array.shape == shape[1:2] != shape[2:]
    return array[:, None] if one_per_point else array
