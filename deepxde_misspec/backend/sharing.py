"""Let runs of one equation share its traces.

A trace takes every unknown as an argument, so it serves any problem whose code is the same and
whose unknowns stand in the same places.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..problem.perceptron import Perceptron
from .closures import contents
from .joint import SOLUTION, output_transform
from .layout import Layout

Shelves = list[tuple[Any, dict[Any, Any]]]
_SHELVES: ContextVar[Shelves | None] = ContextVar("shelves", default=None)


@contextmanager
def sharing(shelves: Shelves | None = None) -> Iterator[None]:
    """The problems that are set up in this context share what traces they can.

    They are kept on `shelves`, or else on those of an enclosing context.
    """
    token = _SHELVES.set(next(own for own in (shelves, _SHELVES.get(), []) if own is not None))
    try:
        yield
    finally:
        _SHELVES.reset(token)


def shelf(layout: Layout) -> dict[Any, Any]:
    """Where to keep the traces of a spline's equation, and of what it learns."""
    if (shelves := _SHELVES.get()) is None:
        return {}
    wanted = _signature(layout)
    for signature, traces in shelves:
        if signature[0] == wanted:
            return traces
    shelves.append(((wanted, layout), {}))  # the layout keeps the ids in its signature alive
    return shelves[-1][1]


def _signature(layout: Layout) -> Any:
    joint = layout.joint
    unknowns = [*joint.parameters.values(), *joint.functions]
    places = {
        id(unknown): (place, getattr(unknown, "lower", None), getattr(unknown, "upper", None))
        for place, unknown in enumerate(unknowns)
    }
    code = [joint.data.pde, output_transform(joint.net), layout.tangent_points()]
    code += [(c.inputs, c.replaces, c.targets) for c in joint.corrections]
    terms = {name: term for name, term in joint.terms.items() if name != SOLUTION}
    auxiliary = joint.auxiliary(joint.data.train_x[:1]) if joint.signal else None
    return (
        contents(code, places, id),
        {name: isinstance(term, Perceptron) or id(term) for name, term in terms.items()},
        [(part.owner, part.shape) for part in layout.parts],
        (layout.free_size, joint.data.geom.dim, joint.net.outputs),
        id(joint.data.auxiliary_var_fn) if auxiliary is None else auxiliary.shape,
    )
