"""`SourceObservations`: the source is an unknown function of the time, which a sensor reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...expression.graph import Node
from ...problem.names import free_name
from ...problem.value import Log, Problem, Run, Term
from .runs import NotIntegrable

# Of the times at which a source is measured. A basis can follow any values at so many; a denser
# record may hold more detail than that, which only a spline resolves.
_MOST = 200


def with_sources(problem: Problem, by_run: Sequence[Mapping[int, Node]]) -> Problem:
    """With a term for each call of a source, which are given by equation."""
    if by_run[1:] and any(by_run):  # each run would need its own
        raise NotIntegrable
    for equation, reading in by_run[0].items():
        sensors = [i for i, sensor in enumerate(problem.sensors) if sensor.reading == reading]
        problem, sketch = problem.with_input("", [_sketch(problem.runs[0], sensors)])
        name = free_name("f", problem.names | {term.name for term in problem.terms})
        term = Term(name, (problem.time,), guess=0.0, source_of=equation, sketch=sketch)
        problem = replace(problem, terms=(*problem.terms, term))
    return problem


def _sketch(run: Run, sensors: list[int]) -> Log:
    """Running means of what these sensors read."""
    rows = np.isin(run.sensors, sensors)
    times, groups = np.unique(run.times[rows], return_inverse=True)
    if len(times) > _MOST:
        raise NotIntegrable
    means = np.bincount(groups, run.values[rows]) / np.bincount(groups)
    return Log(times, np.convolve(np.pad(means, 1, "edge"), [0.25, 0.5, 0.25], "valid"))
