"""Turn what users pass into clean arrays and numbers, or say what is wrong with it."""

import inspect
import numbers
from typing import Any, ClassVar

import numpy as np

from ..linalg.arrays import Array


class Fixed:
    """Refuses a change to the named attributes, which traces and fits would not follow."""

    __slots__ = ()
    _fixed: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and hasattr(self, name):
            kind = type(self).__name__
            raise AttributeError(
                f"`{name}` of {kind} cannot be changed. Make a new {kind}, and a model with it."
            )
        super().__setattr__(name, value)


def as_columns(name: str, given: Any) -> np.ma.MaskedArray:
    """`given` as float64 rows and columns. A flat sequence is one column; masks are kept."""
    try:
        if hasattr(given, "isna") and np.asarray(given).dtype == object:  # pandas's own NA
            given = np.where(given.isna(), np.nan, np.asarray(given))
        if np.iscomplexobj(given):
            raise TypeError("complex values")
        if np.asarray(given).dtype.kind in "mM":
            raise TypeError("dates and durations have no unit of their own")
        array = np.ma.array(given if np.ma.isMA(given) else np.asarray(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold real numbers in rows of equal length ({error}). "
            "Convert it to a float array first."
        ) from None
    if array.ndim > 2:
        raise ValueError(f"`{name}` has shape {array.shape}; reshape it to one row per point.")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def require_finite(name: str, array: Array, remedy: str) -> None:
    """Refuse NaN and infinity, except under a mask."""
    bad = ~np.isfinite(np.ma.filled(array, 0.0)).all(axis=1)
    if bad.any():
        raise ValueError(
            f"`{name}` holds NaN or infinity in {bad.sum()} row(s), first in row {bad.argmax()}; "
            f"expected finite numbers. {remedy}"
        )


def present_rows(columns: dict[str, np.ma.MaskedArray]) -> Array:
    """The rows in which nothing is masked or NaN. Infinity in them is refused."""
    table = np.hstack([column.filled(np.nan) for column in columns.values()])
    present = ~np.isnan(table).any(axis=1)
    for name, column in columns.items():
        remedy = "Drop those rows, or mask them with numpy.ma.masked_invalid."
        require_finite(name, np.where(present[:, None], column.data, 0.0), remedy)
    return present


def as_points(name: str, given: Any, dimension: int) -> Array:
    """Finite points of shape (N, dimension). A flat sequence of `dimension` numbers is one."""
    columns = as_columns(name, given)
    if np.ma.is_masked(columns):
        raise ValueError(f"`{name}` has masked entries; expected whole points. Drop those rows.")
    points = columns.data
    if np.ndim(given) == 1 and len(points) == dimension:
        points = points.T
    if points.shape[1] != dimension or not len(points):
        raise ValueError(
            f"`{name}` has shape {np.shape(given)}; expected (N, {dimension}), one row per point "
            "and one column per coordinate. Use numpy.column_stack to join coordinates."
        )
    require_finite(name, points, "Drop those rows.")
    return points


def as_integer(name: str, given: Any, least: int = 0) -> int:
    """A whole number of at least `least`."""
    if isinstance(given, bool) or not isinstance(given, numbers.Integral):
        raise TypeError(f"`{name}` must be one whole number, but is {given!r}.")
    if int(given) < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {given}.")
    return int(given)


def as_number(name: str, given: Any, *, positive: bool = False) -> float:
    """A finite real number."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise TypeError(f"`{name}` must be one real number, but is {given!r}.")
    if not np.isfinite(float(given)) or (positive and float(given) <= 0):
        kind = "positive and finite" if positive else "finite"
        raise ValueError(f"`{name}` must be {kind}, but is {given}.")
    return float(given)


def as_fraction(name: str, given: Any) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < as_number(name, given) < 1:
        raise ValueError(f"`{name}` must lie between 0 and 1 (0.95 for 95%), but is {given}.")
    return float(given)


def as_choice(name: str, given: Any, choices: tuple[str, ...]) -> str:
    """One of a few strings."""
    if given not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but is {given!r}.")
    return given


def as_operator(name: str, given: Any, example: str) -> Any:
    """None, or a function of the coordinates and the solution, and maybe of a logged input."""
    try:
        if given is not None:
            inspect.signature(given).bind(*"xyu"[: 2 + needs_input(given)])
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a function of (x, y), the coordinates and the solution, such as "
            f"{example}; but is {given!r}."
        ) from None
    return given


def needs_input(operator: Any) -> bool:
    """Whether a function of (x, y) has a third argument that it cannot do without."""
    try:
        inspect.signature(operator).bind("x", "y")
    except TypeError:
        return True
    return False


def as_list(given: Any) -> list[Any]:
    """None, one item, or a sequence of them, as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
