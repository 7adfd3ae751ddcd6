"""How collocation says that it cannot solve a problem."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...linalg.arrays import Array
from ...problem.formulation import Domain


class NoSpline(NotImplementedError):
    """A problem that a spline cannot solve."""

    def __init__(self, reason: str, remedy: str = "Use a network, such as dde.nn.FNN.") -> None:
        super().__init__(f"A Spline cannot be used: {reason}. {remedy}")
        self.reason, self.remedy = reason, remedy

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return NoSpline, (self.reason, self.remedy)


@contextmanager
def at_new_points() -> Iterator[None]:
    """The user's code may hold tables that have only its own points, and fail in any way."""
    try:
        yield
    except (NoSpline, MemoryError):
        raise
    except Exception as error:
        raise NoSpline(f"the problem fails at new points ({error!r:.200})") from error


def box_of(domain: Domain) -> tuple[Array, Array]:
    """The corners of an interval or a rectangle, with or without time."""
    if domain.shape:
        raise NoSpline(
            f"the geometry is a {domain.shape}, and not an Interval, a TimeDomain or a "
            "Rectangle, with or without time"
        )
    return domain.low, domain.high
