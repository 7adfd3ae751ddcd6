"""The columns of a user's table, as numbers."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..expression.parser import hint
from ..linalg.arrays import Array

_GAPS = ("", "na", "n/a", "nan", "none", "null", "<na>", "nat", ".", "--")


class Table:
    """A dict, a DataFrame or a structured array. Only the columns that are used are read."""

    def __init__(self, table: Any, argument: str = "table") -> None:
        self._argument = argument
        if isinstance(table, Mapping):
            names = list(table)
        elif getattr(getattr(table, "dtype", None), "names", None):
            names = list(table.dtype.names)
        elif hasattr(table, "columns"):
            names = list(table.columns)
        else:
            raise TypeError(
                f"`{argument}` is {type(table).__name__}; expected named columns, such as a dict "
                "of arrays or a DataFrame. Read a file first, as with pandas.read_csv."
            )
        self._columns = {str(name): table[name] for name in names}
        index = getattr(table, "index", None)
        for level in filter(None, getattr(index, "names", ())):
            self._columns.setdefault(str(level), index.get_level_values(level))  # type: ignore[union-attr]
        self._length: int | None = None

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def require(self, argument: str, name: Any) -> None:
        if name not in self.names:
            raise ValueError(
                f"`{argument}` is {name!r}, which is no column of `{self._argument}`; expected "
                f"one of {self.names}.{hint(str(name), self.names)}"
            )

    def _entries(self, name: str) -> Array:
        """The first column that is read sets the length. A single value holds for every row."""
        column = self._columns[name]
        masked = np.ma.is_masked(column)
        entries = column.astype(object).filled(np.nan) if masked else np.asarray(column)
        entries = entries[:, 0] if entries.shape[1:] == (1,) else entries
        self._length = entries.size if self._length is None else self._length
        if entries.ndim and entries.shape != (self._length,):
            raise ValueError(
                f"The column {name!r} of `{self._argument}` has shape {entries.shape}; expected "
                "one column of that name, as long as the others. Fill its gaps with NaN."
            )
        return np.broadcast_to(entries, self._length)

    def numbers(self, name: str) -> Array:
        """With NaN for a gap."""
        entries = self._entries(name)
        if entries.dtype.kind in "biuf":
            found = entries.astype(float)
        else:
            found = np.array(
                [self._number(name, *numbered) for numbered in enumerate(entries)], float
            )
        if np.isinf(found).any():
            raise self._refusal(name, int(np.isinf(found).argmax()), "infinity", "Make it NaN.")
        return found

    def _number(self, name: str, row: int, entry: Any) -> float:
        text = (entry.decode() if isinstance(entry, bytes) else str(entry)).strip()
        if text.lower() in _GAPS:
            return np.nan
        dated = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
        if isinstance(entry, dated):
            remedy = (
                "Dates and durations have no unit, which the rates need. Convert them, as with "
                "(dates - dates.min()) / np.timedelta64(1, 'h')."
            )
            raise self._refusal(name, row, text, remedy)
        try:
            return float(entry if isinstance(entry, bool | np.bool_) else text.replace("−", "-"))
        except ValueError:
            remedy = "Convert it, or make it NaN."
            if text.startswith(("<", ">")):
                remedy = "Write the limit itself, and give it to Noise(limit=...) or its `ceiling`."
            elif text.replace(",", "").replace(".", "").lstrip("-").isdigit():
                remedy = "Say what a comma means when you read the file, as with decimal=','."
            elif any(sign in text[1:] for sign in "-/:"):
                remedy = "If it is a date or a time of day, convert it to days or hours."
            raise self._refusal(name, row, repr(text), remedy) from None

    def _refusal(self, name: str, row: int, entry: str, remedy: str) -> ValueError:
        return ValueError(
            f"The column {name!r} of `{self._argument}` holds {entry} in row {row}; expected a "
            f"number. {remedy}"
        )

    def labels(self, name: str) -> Array:
        """As text, which is empty for a gap."""
        return np.array([label_of(entry) for entry in self._entries(name)])


def label_of(entry: Any) -> str:
    """A gap turns a column of whole numbers into floats, but 1.0 still names the run 1."""
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        entry = int(entry)
    text = entry.decode() if isinstance(entry, bytes) else str(entry)
    return "" if text.strip() in ("", "nan", "None", "<NA>", "NaT") else text
