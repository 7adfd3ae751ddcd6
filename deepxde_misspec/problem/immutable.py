"""The base of values that are compared by their contents."""

from dataclasses import fields
from typing import Any

import numpy as np


class Value:
    """A frozen dataclass that is compared by its contents. Its arrays are read-only copies."""

    def __post_init__(self) -> None:
        for name, content in list(vars(self).items()):
            if isinstance(content, np.ndarray):
                object.__setattr__(self, name, frozen := content.copy())
                frozen.flags.writeable = False

    def _contents(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]

    def _key(self) -> tuple[Any, ...]:
        compared = (getattr(self, field.name) for field in fields(self) if field.compare)  # type: ignore[arg-type]
        return tuple(a.tobytes() if isinstance(a, np.ndarray) else a for a in compared)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._contents()
