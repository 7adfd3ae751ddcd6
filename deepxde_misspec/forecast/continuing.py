"""The problem that goes on from the end of a fitted record, with the doubt about that state."""

import copy
from functools import partial, reduce
from typing import Any

import numpy as np

from .._backend import dde
from .._types import Geometry, Tensor
from ..backend.candidates import highest_orders
from ..backend.code import script_of
from ..discretization.base import Discretization
from ..discretization.code import SOLUTION_VALUES
from ..estimation.objective import Objective
from ..estimation.result import Fit
from ..linalg.arrays import Array
from ..posterior.sampled import Sampled
from ..problem.arguments import as_number
from ..problem.observations import Observations
from ..problem.pde import CorrectedPDE, CorrectedTimePDE, is_measured, sourced_equations
from ..problem.unknowns import Parameter
from .doubts import NO_SOURCE


class EndValue(Parameter):
    """An output of an ODE, or a derivative of it, at the end of the record in each draw."""

    def __init__(self, time: float, component: int, order: int) -> None:
        super().__init__(f"end of the record: {component}, {order}", 0.0)
        self.time, self.component, self.order = time, component, order

    def quantity(self, t: Tensor, y: Tensor) -> Any:
        if not self.order:
            return (y[0] if isinstance(y, tuple) else y)[:, self.component : self.component + 1]
        first = dde.grad.jacobian(y, t, i=self.component)
        return reduce(lambda u, _: dde.grad.jacobian(u, t), range(self.order - 1), first)

    def error(self, t: Tensor, y: Tensor) -> Any:
        return self - self.quantity(t, y)


def end_values(source: Sampled, wanted: list[EndValue], values: Array) -> Array:
    """One column for each, and a row for each row of the source's values."""
    quantity = ("operator", lambda t, y: [end.quantity(t, y) for end in wanted])
    return _evaluated(source, quantity, values, np.array([[wanted[0].time]]))[:, 0]


def _evaluated(source: Sampled, quantity: Any, values: Array, x: Array) -> Array:
    chunks = source.evaluator.chunks(quantity, values.__getitem__, len(values), x)
    return np.concatenate([chunk for _, chunk in chunks])


def end_of(space: Discretization) -> float:
    """The time of the last measurement."""
    measured = [block.points[:, -1].max() for block in space.blocks if block.measured]
    return float(max(measured, default=space.points[:, -1].max()))


def continued(source: Sampled, until: float | None, like: Any) -> Any:
    """The problem up to `until`. `like` supplies the equation and the logged input, if given."""
    script, start = script_of(source.space), end_of(source.space)
    old, new, orders = script.data, like or script.data, highest_orders(script)[:, -1]
    timed = isinstance(old.geom, dde.geometry.GeometryXTime)
    if not (timed or old.geom.dim == 1) or sourced_equations(old) or not orders.any():
        raise ValueError(NO_SOURCE)
    if not (until := as_number("until", until)) > start:
        raise ValueError(
            f"`until` is {until:g}; expected a time after the record's end, {start:g}."
        )
    span = dde.geometry.TimeDomain(start, until)
    stated = {
        "auxiliary_var_function": new.auxiliary_var_fn,
        "coordinates": old.coordinates,
        "outputs": old.outputs,
        "discrepancy": None,
    }
    if not timed:
        ends = [EndValue(start, i, n) for i, order in enumerate(orders) for n in range(order)]
        conditions = [Observations([start], [0.0], operator=partial(end.error)) for end in ends]
        return CorrectedPDE(span, new.pde, conditions, old.num_domain or 100, **stated)
    if orders.max() > 1:
        raise NotImplementedError(
            "`until` takes a PDE of first order in time. Give `data` with the original initial "
            "values and a longer time span instead."
        )
    geometry = dde.geometry.GeometryXTime(old.geom.geometry, span)
    conditions = [
        copy.copy(bc) for bc in old.bcs if not (is_measured(bc) or isinstance(bc, dde.icbc.IC))
    ]
    for condition in conditions:
        condition.geom = geometry
    conditions += [_end_profile(geometry, source, i) for i in np.flatnonzero(orders).tolist()]
    counts = (old.num_domain or 1000, old.num_boundary or 100, old.num_initial or 100)
    return CorrectedTimePDE(geometry, new.pde, conditions, *counts, **stated)


def _end_profile(geometry: Geometry, source: Sampled, component: int) -> Any:
    """The initial condition that an output of a PDE is what the fit ended with."""

    def profile(x: Array) -> Array:
        found = source.space.evaluator(SOLUTION_VALUES, source.draws.centre, x)
        return found[:, component : component + 1]

    return dde.icbc.IC(geometry, profile, lambda _, on: on, component)


def profile_shifts(base: Fit, source: Sampled, learned: Array) -> Array:
    """For each draw, what its own profile at the start adds to the solution, to first order."""
    space, state = base.space, base.state
    changes = np.zeros((space.size, len(learned)))
    for block in space.blocks:
        condition: Any = (
            None if block.condition is None else script_of(space).data.bcs[block.condition]
        )
        if isinstance(condition, dde.icbc.IC):
            profile = _evaluated(source, SOLUTION_VALUES, learned, block.points)[
                ..., block.component
            ]
            changes[block.rows] = (
                np.reshape(condition.func(block.points, 0, block.size, None), (-1, 1)) - profile.T
            )
    objective = Objective(space, state)
    steps = objective.linearise(state.z).step(
        objective.whitened(changes), np.zeros((len(state.z), len(learned)))
    )
    return np.array([state.prior.values(state.z + step) - state.values for step in steps.T])
