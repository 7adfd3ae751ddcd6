"""A logged input of a driven system."""

from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline

from ..linalg.arrays import Array
from .arguments import Fixed, as_choice, as_columns, present_rows
from .names import as_names, require_count
from .value import Log


class Signal(Fixed):
    """A logged input. Give it to the problem as its `auxiliary_var_function`.

    It then reaches the equation as its third argument, with one column for each of its own, and
    also `inputs`, `replace` and operators that take three. A spline's mesh breaks at its corners.

    Parameters
    ----------
    times : array_like, shape (N,)
        In any order. Where a time is repeated with another value, the input jumps there from the
        first to the last. The log must cover the problem's time span.
    values : array_like, shape (N,) or (N, columns)
        Missing values are bridged, column by column.
    kind : "linear", "hold" or "cubic"
        How the input runs between samples. With "hold" each value lasts until the next one, and
        the last for as long as the longest of the others did.
    names : list of str, optional
        How equations, formulas and reports call the columns. By default "w", or "w0", "w1"...
    """

    _fixed = ("times", "values", "kind", "names")

    def __init__(self, times: Any, values: Any, kind: str = "linear", names: Any = None) -> None:
        self.kind = as_choice("kind", kind, ("linear", "hold", "cubic"))
        t, v = as_columns("times", times), as_columns("values", values)
        if t.shape != (len(v), 1) or not v.size:
            raise ValueError(
                f"`times` has shape {np.shape(times)} and `values` {np.shape(values)}; expected "
                "(N,) and (N,) or (N, columns), with one row for each sample."
            )
        self.names = as_names("names", names)
        require_count("names", self.names, v.shape[1], "column of `values`")
        self.times, self.values = t.filled(np.nan)[:, 0], v.filled(np.nan)
        self.times.flags.writeable = self.values.flags.writeable = False
        self._logs = [self._log(t, v[:, [column]]) for column in range(v.shape[1])]
        self._cubics = [CubicSpline(*log) for log in self._logs] if kind == "cubic" else []
        ends = [t[-1] + (kind == "hold") * np.diff(t).max() for t, _ in self._logs]
        self._span = max(t[0] for t, _ in self._logs), min(ends)

    def _log(self, times: Any, values: Any) -> tuple[Array, Array]:
        """One column in the order of time, with two rows at each jump."""
        kept = present_rows({"times": times, "values": values})
        given, v = times.data[kept, 0], values.data[kept, 0]
        order = np.argsort(given, kind="stable")
        t, v = given[order], v[order]
        if len(np.unique(t)) < 2:
            raise ValueError("`values` must be known at two `times` or more, in every column.")
        first, last = np.r_[True, np.diff(t) > 0], np.r_[np.diff(t) > 0, True]
        jumps = np.flatnonzero(first)[v[first] != v[last]]
        if len(jumps) and (self.kind == "cubic" or np.any(np.diff(given) < 0)):
            cause = "A cubic cannot jump" if self.kind == "cubic" else "The log is not in order"
            raise ValueError(
                f"`times` repeats {t[jumps[0]]:g} with different values. {cause}, so that cannot "
                "be read as a jump. Keep one of them, or sort the log and use kind='linear'."
            )
        last[jumps] = True
        return t[last], v[last]

    def __call__(self, x: Any) -> Array:
        """The input at points whose last column is time, with shape (N, columns)."""
        if tf.is_tensor(x) and not tf.executing_eagerly():
            raise TypeError(
                "A Signal cannot be called inside the equation. Pass it to the problem as "
                "auxiliary_var_function=, and take its values as the equation's third argument."
            )
        real = np.float32 if np.asarray(x).dtype == np.float32 else np.float64
        t = as_columns("x", x).filled(np.nan)[:, -1]
        self.require_covers(t, real)
        if self._cubics:
            return np.column_stack([cubic(t) for cubic in self._cubics])
        columns = []
        for times, values in self._logs:
            # A point that was rounded from the time of a sample belongs to that sample.
            before = np.maximum(np.searchsorted(times.astype(real), t, "right") - 1, 0)
            after = np.minimum(before + (self.kind == "linear"), len(times) - 1)
            gaps = times[after] - times[before]
            share = np.clip((t - times[before]) / np.where(gaps > 0, gaps, np.inf), 0, 1)
            columns.append(values[before] + share * (values[after] - values[before]))
        return np.column_stack(columns)

    def logs(self) -> list[Log]:
        """One for each column."""
        if self.kind == "hold":
            return [Log(np.repeat(t, 2)[1:], np.repeat(v, 2)[:-1]) for t, v in self._logs]
        return [Log(t, v, self.kind == "cubic") for t, v in self._logs]

    def require_covers(self, t: Array, real: DTypeLike = np.float32) -> None:
        """Refuse times outside the log, beyond their rounding in this type."""
        start, end = self._span
        slack = 1e-6 * (end - start) + 4 * np.finfo(real).eps * max(abs(start), abs(end))
        if len(t) and (t.min() < start - slack or t.max() > end + slack):
            raise ValueError(
                f"The `times` of the Signal cover {start:g} to {end:g}, but it is needed from "
                f"{t.min():g} to {t.max():g}. Extend the log, or shorten the time span."
            )

    def corners(self) -> tuple[Array, Array]:
        """The times of its jumps and kinks, and the size of each against the input's range."""
        times, sizes = [np.zeros(0)], [np.zeros(0)]
        for t, v in self._logs if self.kind != "cubic" else ():
            gaps, steps = np.diff(t), np.diff(v) / (np.ptp(v) or 1.0)
            if self.kind == "hold":
                times.append(t[1:])
                sizes.append(abs(steps))
                continue
            slopes = steps / np.where(gaps > 0, gaps, np.inf)
            times += [t[1:][gaps == 0], t[1:-1]]
            sizes += [abs(steps[gaps == 0]), abs(np.diff(slopes)) * np.minimum(gaps[1:], gaps[:-1])]
        where, size = np.concatenate(times), np.concatenate(sizes)
        return where[size > 1e-12], size[size > 1e-12]

    def __repr__(self) -> str:
        rows, columns = self.values.shape
        return f"Signal({rows} samples of {columns} column(s), kind={self.kind!r})"
