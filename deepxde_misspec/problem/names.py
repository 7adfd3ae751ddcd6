"""What the user calls the coordinates, the outputs and the logged inputs."""

import itertools
from typing import Any

from .._backend import dde
from .._types import PDEData


def as_names(argument: str, given: Any) -> tuple[str, ...] | None:
    """None, one name, or a list of distinct names."""
    if given is None:
        return None
    names = [given] if isinstance(given, str) else list(given) if hasattr(given, "__iter__") else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"`{argument}` is {given!r}; expected a list of names, such as ['S', 'I'].")
    if len(set(names)) < len(names):
        raise ValueError(f"`{argument}` is {names}; expected each name once. Rename one.")
    return tuple(map(str, names))


def require_count(argument: str, names: tuple[str, ...] | None, count: int, what: str) -> None:
    if names is not None and len(names) != count:
        raise ValueError(
            f"`{argument}` has {len(names)} name(s), {list(names)}; expected {count}, one for each "
            f"{what}."
        )


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}{index}" for index in range(count))


def free_name(name: str, taken: set[str]) -> str:
    """It, or else it with a number."""
    choices = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(choice for choice in choices if choice not in taken)


def unused(data: PDEData, *choices: tuple[str, ...]) -> tuple[str, ...]:
    """The first choice of default names that has none of those that the user gave."""
    given = {
        *(getattr(data, "coordinates", None) or ()),
        *(getattr(data, "outputs", None) or ()),
        *(getattr(data.auxiliary_var_fn, "names", None) or ()),
    }
    return next((names for names in choices if given.isdisjoint(names)), choices[-1])


def coordinate_names(data: PDEData) -> tuple[str, ...]:
    """Those of the columns of x: the user's, or else the usual ones."""
    if names := getattr(data, "coordinates", None):
        return names
    timed = isinstance(data.geom, dde.geometry.GeometryXTime | dde.geometry.TimeDomain)
    space = data.geom.dim - timed
    usual = tuple("xyz"[:space]) if space <= 3 else numbered("x", space)
    time = unused(data, ("t",), ("time",)) * timed
    return unused(data, usual, numbered("z", space), numbered("position", space)) + time


def derivative_name(output: str, coordinates: tuple[str, ...], orders: tuple[int, ...]) -> str:
    """As in u_xx."""
    suffix = "".join(name * order for name, order in zip(coordinates, orders))
    return f"{output}_{suffix}" if suffix else output
