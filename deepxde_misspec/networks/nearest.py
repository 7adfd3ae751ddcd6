"""Give the user's nets the nearest fit to an answer that was found without them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend.code import script_of
from ..backend.layout import Layout
from ..discretization.base import Discretization, shared_values
from ..discretization.code import SOLUTION_VALUES
from ..discretization.collocation.bases import bases_of
from ..estimation.objective import Objective
from ..estimation.result import Fit, Trail
from ..linalg.arrays import Array
from ..linalg.levenberg import minimise
from ..problem.formulation import SOLUTION
from ..problem.observations import Observations
from .fit import fit_net
from .net import NetworkDiscretization
from .plain import activation_of
from .regression import TOLERANCE, fitted_weights

_STEPS = 40  # a start need not be exact


def nearest_values(home: Discretization, fit: Fit) -> Array:
    """Values for the user's model, with the fit's unknowns."""
    values = shared_values(fit.space, fit.state.values, home)
    x = np.unique(fit.space.points, axis=0)
    count = max(600 // home.problem.component_count, 100) if x.shape[1] > 1 or len(x) > 600 else 150
    if x.shape[1] == 1:  # as dense as the mesh, which is dense where the solution bends
        x = np.interp(np.linspace(0, len(x) - 1, count), np.arange(len(x)), x[:, 0])[:, None]
    else:
        x = x[np.random.default_rng(0).permutation(len(x))[:count]]
    trains = home.traits.in_weights
    with fit.space.threads():
        if trains:
            solution = fit.space.evaluator(SOLUTION_VALUES, fit.state.values, x)
            values[home.layout.span(SOLUTION)] = nearest_solution(home, values, x, solution)
        functions, ranges = [f.name for f in home.unknowns.functions], None
        # Beside a Spline nothing trains, and only a Function can be called by its user.
        for name in (n for n in bases_of(fit.space) if trains or n in functions):
            if name in functions:
                ranges = ranges or fit.space.layer_inputs(fit.state.values)
                inputs = ranges.get(fit.space.layout.owned(name)[0])
            else:
                inputs = fit.space.evaluator(
                    fit.space.evaluator.inputs_of(name), fit.state.values, x
                )
            if inputs is not None:
                inputs = inputs[:: -(-len(inputs) // len(x))]
                term = fit.space.evaluator(("raw", name), fit.state.values, inputs)
                if (
                    term.shape[1] < script_of(home).terms[name].outputs
                ):  # the data chose its equations
                    term = term * next(
                        c.factors for c in fit.space.unknowns.corrections if c.name == name
                    )
                values[home.layout.span(name)] = nearest_term(home, name, inputs, term)
    return values


def nearest_solution(home: Discretization, values: Array, x: Array, y: Array) -> Array:
    """The weights of the user's net."""
    found = nearest_term(home, SOLUTION, x, y)
    return _traced(home, values, x, y) if found is None else found


def nearest_term(home: Discretization, owner: str, x: Array, y: Array) -> Array | None:
    """The weights of a plain net; None for any other."""
    if (activation := activation_of(script_of(home).terms[owner])) is None:
        return None
    sizes = [x.shape[1], *(part.shape[1] for part in home.layout.owned(owner))]
    return fitted_weights(sizes, activation, x.astype(np.float64), np.nan_to_num(y))


def _traced(home: Discretization, values: Array, x: Array, solution: Array) -> Array:
    """For a net of any kind."""
    count, rng = solution.shape[1], np.random.default_rng(0)
    x = x.astype(home.points.dtype)
    script: Any = script_of(home).at_points(np.tile(x, (count, 1)), [len(x)] * count)
    script.data.bcs = [Observations(x, column, index) for index, column in enumerate(solution.T)]
    space = NetworkDiscretization(
        Layout(replace(script, corrections=(), whole_batch=frozenset()), True)
    )
    start = shared_values(home, values, space)
    with suppress(FloatingPointError), space.threads():
        nearest = fit_net(space, start, rng, Trail(_STEPS, None), TOLERANCE)
        state = nearest.state
        if nearest.stop != "tolerance":  # what is left is no noise, so the prior may give way
            state = replace(state, tolerance=state.tolerance / 100)
            state = replace(state, z=minimise(Objective(space, state), state.z, _STEPS, 0.0, 1.0).z)
        return state.values[space.layout.span(SOLUTION)]
    return values[home.layout.span(SOLUTION)]
