"""How the package speaks: its warning category, progress bars and tables."""

import html
import inspect
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm


class MisspecWarning(UserWarning):
    """A result that should not be trusted as it stands. The message gives the remedy."""


def warn(message: str) -> None:
    """Issue a `MisspecWarning` that points at the user's own line."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MisspecWarning, stacklevel=level)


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
