"""Genetic programming by Operon, in this process."""

import importlib.util
import math
import time
from dataclasses import replace

import numpy as np

from ..._messages import warn
from ...warnings import ConvergenceWarning
from .engine import EngineError, Front, Task

_SYMBOLS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_ROWS = 128  # of the table that it searches on, which bound its time
_EVALUATIONS = 400_000  # a count and not a time, so that a seed gives one result
_FIRST_LOOK = 10_000  # likewise, for a search that is not thorough


def is_installed() -> bool:
    """Whether pyoperon is there: it has wheels for some platforms only."""
    return importlib.util.find_spec("pyoperon") is not None


def search(task: Task) -> Front:
    """Operon's fronts of accuracy against length, with the functions and without them.

    Sines and exponentials imitate any smooth curve, and crowd rational laws out of a single run.
    """
    arithmetic = tuple(name for name in task.operators if name in _SYMBOLS)
    start, front = time.monotonic(), []
    for operators in dict.fromkeys([arithmetic, task.operators]):
        if (left := start + task.seconds - time.monotonic()) > 0:
            front += _evolve(replace(task, operators=operators, seconds=left))
    return Front(sorted(front, key=len), time.monotonic() - start)


def _evolve(task: Task) -> list[str]:
    try:
        from pyoperon import InfixFormatter
        from pyoperon.sklearn import SymbolicRegressor
    except ImportError as error:
        raise EngineError(
            f"The formula search needs pyoperon, which could not be imported ({error}). Run "
            "`pip install pyoperon`; where it has no wheel, install the extra `pysr` and pass "
            "engine='pysr', or pass engine='sums'."
        ) from error

    symbols = [_SYMBOLS.get(name, name) for name in task.operators]
    regressor = SymbolicRegressor(
        allowed_symbols=",".join([*symbols, "constant", "variable"]),
        objectives=["r2", "length"],
        population_size=300,
        max_length=12,
        max_depth=7,
        optimizer_iterations=6,
        max_evaluations=_EVALUATIONS if task.thorough else _FIRST_LOOK,
        epsilon=1e-7,
        max_time=math.ceil(task.seconds),
        n_threads=1,  # with more, the same seed gives different answers
        random_state=task.seed,
    )
    rows = weighted_rows(task.weights, _ROWS)
    try:
        regressor.fit(task.inputs[rows], task.values[rows])
    except ValueError as error:
        # Its summary of the front fails if any member overflows.
        warn(
            f"A run of Operon failed ({error}), so formulas may be missed. Try another seed.",
            ConvergenceWarning,
        )
        return []
    names = dict(zip(regressor.variables_, task.names))
    return [InfixFormatter.Format(member["tree"], names, 12) for member in regressor.pareto_front_]


def weighted_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """Indices in which each row recurs in proportion to its weight: Operon takes no weights."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
