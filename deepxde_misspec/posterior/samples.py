"""Draws of one quantity from a posterior."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from ..linalg.arrays import Array
from ..problem.arguments import as_fraction

# With fewer draws than this, the tails are too sparse for their quantiles to be used.
_FEW = 100
_PRINTED = 40  # entries, beyond which only the first and the last are printed


class Samples(NDArrayOperatorsMixin):
    """Draws of a quantity. Arithmetic, NumPy's functions and indexing go draw by draw.

    Each draw acts as an array of the shape of `mean`. So `np.trapezoid(u[:, 0], t)` gives the
    draws of an integral, `np.max(u)` those of a peak, and `(k > 1).mean` a probability.

    Attributes
    ----------
    draws : ndarray
        Shape (draws, points, columns), or (draws,) for a parameter.
    """

    def __init__(self, draws: Any, *, _bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.draws: Array = np.asarray(draws)
        self._bounds = _bounds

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
        half = -special.stdtrit(count - 1, tail) * np.sqrt((count + 1) / (count - 1)) * self.std
        return np.clip(self.mean - half, *self._bounds), np.clip(self.mean + half, *self._bounds)

    def __getitem__(self, index: Any) -> "Samples":
        """Select points and columns, as in `mean`: `samples[:, 0]` is the first column."""
        index = index if isinstance(index, tuple) else (index,)
        return Samples(self.draws[(slice(None), *index)], _bounds=self._bounds)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        kwargs.pop("out", None)  # `a += b` makes new samples, and leaves the posterior's alone
        if method != "__call__" or ufunc.signature:
            return self.__array_function__(getattr(ufunc, method), (), inputs, kwargs)
        shape = max(
            (_matched(item, self).shape for item in inputs if isinstance(item, Samples)), key=len
        )
        rank = max(len(shape), *(np.ndim(i) + 1 for i in inputs if not isinstance(i, Samples)), 1)
        return Samples(ufunc(*(_aligned(item, shape, rank) for item in inputs), **kwargs))

    def __array_function__(
        self, function: Callable[..., Any], _: Any, args: Any, kwargs: Any
    ) -> Any:
        def drawn(item: Any, index: int) -> Any:
            if type(item) in (list, tuple):
                return type(item)(drawn(part, index) for part in item)
            return _matched(item, self)[index] if isinstance(item, Samples) else item

        def result(index: int) -> Any:
            return function(*drawn(args, index), **{k: drawn(v, index) for k, v in kwargs.items()})

        if function in (np.shape, np.ndim, np.size):
            return result(0)
        return Samples([result(index) for index in range(len(self.draws))])

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Samples are no array of numbers; take their `draws`, `mean` or `std`.")

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "Samples are neither true nor false; the `mean` of a comparison is its probability."
        )

    def __repr__(self) -> str:
        if self.draws.ndim == 1:
            lower, upper = self.interval()
            return f"{self.mean:.5g} ± {self.std:.2g} (95% interval {lower:.5g} to {upper:.5g})"
        mean, std = self.mean, self.std
        table = np.array2string(
            np.arange(mean.size).reshape(mean.shape),
            separator=", ",
            formatter={"int": lambda i: f"{mean.flat[i]:.5g} ± {std.flat[i]:.2g}"},
            threshold=_PRINTED,
        )
        return f"Samples({len(self.draws)} draws of shape {mean.shape}), mean ± std:\n{table}"


def _matched(samples: Samples, other: Samples) -> Array:
    """The draws of some samples, which must be as many as another's."""
    if len(samples.draws) != len(other.draws):
        raise ValueError(
            f"Samples with {len(other.draws)} and {len(samples.draws)} draws cannot be combined "
            "draw by draw; take both from one posterior."
        )
    return samples.draws


def _aligned(item: Any, shape: tuple[int, ...], rank: int) -> Array:
    """An operand that broadcasts as in NumPy, but a flat one may hold a value for each point."""
    array = item.draws if isinstance(item, Samples) else np.asarray(item)[None]
    if len(shape) == 3 and array.shape[1:] == shape[1:2] != shape[2:]:
        array = array[..., None]
    return np.expand_dims(array, tuple(range(1, 1 + rank - array.ndim)))
