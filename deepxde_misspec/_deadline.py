"""A limit on the time of a call, which every loop inside it consults."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

_END: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def limited_to(seconds: Any) -> Iterator[None]:
    """For the user's `time_limit`. An enclosing limit still holds."""
    number = isinstance(seconds, Real) and not isinstance(seconds, bool)
    if seconds is not None and not (number and seconds > 0):
        raise ValueError(
            f"`time_limit` is {seconds!r}; expected a positive number of seconds, or None."
        )
    token = _END.set(min(_END.get(), time.monotonic() + (seconds or math.inf)))
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """For one step, which must leave the rest of the time to those after it."""
    token = _END.set(min(_END.get(), time.monotonic() + share * seconds_left()))
    try:
        yield
    finally:
        _END.reset(token)


def stop_now() -> None:
    """End the time of the innermost `limited_to`."""
    _END.set(-math.inf)


def out_of_time() -> bool:
    return time.monotonic() > _END.get()


def seconds_left() -> float:
    return _END.get() - time.monotonic()
