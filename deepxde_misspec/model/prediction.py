"""What the predictions of an `ODE` and of its posteriors have in common."""

from typing import Any

import numpy as np

from .._messages import warn
from ..expression.graph import Node
from ..problem.value import Problem
from ..readers.table import label_of
from ..warnings import ConvergenceWarning


def run_named(problem: Problem, name: Any) -> int:
    names = [run.name for run in problem.runs if run.name]
    if (label := str(name) if str(name) in names else label_of(name)) not in names:
        raise KeyError(
            f"There is no experiment {name!r}; expected one of {names}."
            if names
            else f"There is no experiment {name!r}: the model has one run, and no `by`."
        )
    return names.index(label)


def only_run(problem: Problem, holder: str) -> int:
    if len(problem.runs) > 1:
        raise TypeError(
            f"Each run has its own solution: call {holder}[{problem.runs[0].name!r}].predict."
        )
    return 0


def corrections(problem: Problem) -> list[Node]:
    """What is added to each equation that a discrepancy may correct."""
    equations = {
        i for t in problem.terms for i, share in enumerate(t.shares) if share or i in t.among
    }
    if not equations:
        raise ValueError(
            "The model has no discrepancy. `diagnose(model).posterior` has one, and "
            "`discover(model)` gives its formulas."
        )
    return [problem.discrepancies[index] for index in sorted(equations)]


def warn_if_failed(time: float) -> None:
    if time < np.inf:
        text = (
            f"The solution ends at {time:.4g}, where it blows up, and is NaN after. Ask for less."
        )
        warn(text, ConvergenceWarning)
