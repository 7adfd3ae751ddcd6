"""What the predictions of an `ODE` and of its posteriors have in common."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import warn
from ..estimation.shooting.objective import Objective
from ..expression.evaluation import Leaves, program
from ..expression.graph import Node
from ..linalg.arrays import Array
from ..problem.arguments import as_points
from ..problem.first_order import first_order
from ..problem.value import Problem, Run
from ..readers.equations import Equations
from ..readers.table import label_of
from ..readers.text import require_covered
from ..solvers.integrator.solver import Forcing
from ..warnings import ConvergenceWarning


def run_named(problem: Problem, name: Any) -> int:
    names = [run.name for run in problem.runs if run.name]
    if label_of(name) not in names:
        raise KeyError(
            f"There is no run {name!r}; expected one of {names}."
            if names
            else f"There is no run {name!r}, since `ode` was given no `by`."
        )
    return names.index(label_of(name))


def only_run(problem: Problem, holder: str) -> int:
    if len(problem.runs) > 1:
        raise TypeError(
            f"Each run has its own solution: call {holder}[{problem.runs[0].name!r}].predict."
        )
    return 0


def times_in(problem: Problem, run: Run, x: Any) -> Array:
    """The user's times, if the run has a solution there."""
    times = as_points("x", x, 1)[:, 0]
    if times.min() < run.start:
        raise ValueError(
            f"`x` holds {times.min():g}, but the solution starts at {run.start:g}. Ask for times "
            "from there on."
        )
    for name, log in zip(problem.inputs, run.inputs):
        require_covered(name, run.name, log, run.start, times.max())
    return times


def forcing_of(objective: Objective, forcing: Forcing | None, index: int) -> Forcing | None:
    """That of one run."""
    return forcing and replace(forcing, levels=forcing.levels[objective.integrator.rows[index]])


def warn_if_failed(time: float) -> None:
    if time < np.inf:
        text = (
            f"The solution ends at {time:.4g}, where it blows up, and is NaN after. Ask for less."
        )
        warn(text, ConvergenceWarning)


def columns_of(text: Equations, operator: Any) -> list[Node]:
    """The states, or the expressions that a user asks for."""
    if operator is None:
        return [text.quantity(name) for name in text.orders]
    given = list(operator) if isinstance(operator, list | tuple) else [operator]
    if not given or not all(isinstance(own, str) for own in given):
        raise TypeError(
            f"`operator` is {operator!r}; for a model from `ode`, expected text in the names of "
            f"its equations, such as '2*{next(iter(text.orders))}', or a list of such texts."
        )
    return [text.expression(own) for own in given]


def evaluated(
    problem: Problem, columns: list[Node], run: Run, times: Array, variables: Array, values: Array
) -> Array:
    """(draws, times, columns), from the draws of the variables there and of the parameters."""
    system = first_order(problem.states)
    jets = {node.data: variables[..., index] for index, node in enumerate(system.variables)}
    inputs = np.transpose([log.at(times) for log in run.inputs])
    leaves = Leaves(times[:, None], lambda *which: jets[which], values[:, None], inputs)
    found = program(tuple(system.in_variables(columns)))(leaves)
    return np.stack([np.broadcast_to(own, variables.shape[:2]) for own in found], axis=2)
