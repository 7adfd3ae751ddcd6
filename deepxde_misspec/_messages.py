"""How the package speaks: its warning category, progress bars and tables."""

import html
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from tqdm.auto import tqdm

from . import warnings as kinds
from .warnings import MisspecWarning

P = ParamSpec("P")
R = TypeVar("R")


class Doubt(str):
    """The text of a warning, with its kind. Every result that it bears on lists it."""

    kind: type[MisspecWarning] = MisspecWarning
    announced = False

    @classmethod
    def of(cls, kind: type[MisspecWarning], text: str) -> str:
        doubt = cls(text)
        doubt.kind = kind
        return doubt


def of_kind(doubts: Iterable[str], *wanted: type[MisspecWarning]) -> list[str]:
    return [doubt for doubt in doubts if issubclass(kind_of(doubt), wanted)]


def kind_of(doubt: str) -> type[MisspecWarning]:
    return getattr(doubt, "kind", MisspecWarning)


def announce(doubts: Iterable[str]) -> None:
    """Warn of those that the user has not been warned of."""
    for doubt in doubts:
        if not getattr(doubt, "announced", False):
            warn(doubt, kind_of(doubt))
            if isinstance(doubt, Doubt):
                doubt.announced = True


def with_kinds(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a result with `warnings`, for a file's header."""
    return fields | {"kinds": [kind_of(doubt).__name__ for doubt in fields["warnings"]]}


def with_doubts(header: dict[str, Any]) -> dict[str, Any]:
    """The reverse. Files before version 3 have no kinds, and forecasts need to know of two."""
    fields, texts = dict(header), header["warnings"]
    starts = {"The model does not": "LackOfFitWarning", "Another minimum": "LocalMinimumWarning"}
    older = [
        next((k for s, k in starts.items() if t.startswith(s)), "MisspecWarning") for t in texts
    ]
    named = (getattr(kinds, name, MisspecWarning) for name in fields.pop("kinds", older))
    return fields | {"warnings": tuple(map(Doubt.of, named, texts))}


def warn(message: str, kind: type[MisspecWarning] = MisspecWarning) -> None:
    """Issue a warning that points at the user's own line."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), kind, stacklevel=level)


def without_numpy_warnings(function: Callable[P, R]) -> Callable[P, R]:
    """Trial steps may overflow. What bears on a result is said in the package's own warnings."""

    @wraps(function)
    def quiet(*args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


def figure(value: float, digits: int = 3) -> str:
    """So many digits of a number, with 2000 as that and not as 2e+03."""
    return f"{float(f'{value:.{digits}g}'):g}"


def listed(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def progress_bar(label: str, total: int | None, show: bool, unit: str = "step") -> tqdm:
    """A bar on standard error that appears once the job has taken a second, unless in a log."""
    notebook = tqdm.__mro__[1].__module__.endswith("notebook")
    watched = notebook or getattr(sys.stderr, "isatty", bool)()
    show = show and watched and os.environ.get("TQDM_DISABLE", "").lower() in ("", "0", "false")
    return tqdm(desc=label, total=total, disable=not show, unit=unit, leave=False, delay=1.0)


class Tabular:
    """A result that prints as a headline, a table and notes, in a terminal or a notebook."""

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        """The headline, the rows (the first is the header) and the notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        headline, rows, notes = self._table()
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([headline, *lines, *notes])

    def _repr_html_(self) -> str:
        def tag(name: str, text: Any) -> str:
            return f'<{name} style="text-align:left">{html.escape(text)}</{name}>'

        headline, rows, notes = self._table()
        body = "".join(
            "<tr>" + "".join(tag("td" if i else "th", cell) for cell in row) + "</tr>"
            for i, row in enumerate(rows)
        )
        return tag("p", headline) + f"<table>{body}</table>" + "".join(tag("p", n) for n in notes)
