"""The experiments that `suggest` proposes by itself: each changes one thing of the first run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._messages import figure
from ..expression.graph import constant, nodes_of
from ..linalg.arrays import Array
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_points
from ..problem.statement import Plan, Statement
from ..problem.value import Log, Problem, derivative

_FACTOR = 3.0  # by which a start, an input or a span is changed
_POINTS = 40  # at most
_EACH = 3  # states or inputs that are tried


@dataclass(frozen=True, eq=False)
class Proposal:
    """An experiment that `suggest` has thought of. `simulate` takes it in the place of `data`.

    Attributes
    ----------
    description : str
        What to do.
    times : ndarray
        When to measure.
    starts : dict
        The initial value of each state that is to start otherwise than in the first run.
    inputs : dict
        The factor on each input that is to differ.
    measure : str or None
        A state to measure besides those of the record.
    """

    description: str
    times: Array = field(repr=False)
    starts: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, float] = field(default_factory=dict)
    measure: str | None = None


def planned(proposal: Proposal, statement: Statement, fitted: Problem, run: int) -> Plan:
    plan = statement.continued(fitted, run, fitted.runs[run].start)
    states = tuple(
        replace(state, starts=(constant(proposal.starts[state.name]), *state.starts[1:]))
        if state.name in proposal.starts
        else state
        for state in fitted.states
    )
    logs = tuple(
        Log(log.times, log.values * proposal.inputs.get(name, 1.0), log.cubic)
        for name, log in zip(fitted.inputs, fitted.runs[run].inputs)
    )
    problem = replace(
        plan.problem, states=states, runs=(replace(plan.problem.runs[0], inputs=logs),)
    )
    end = float(proposal.times[-1])
    return replace(plan, problem=problem, end=end, times=lambda x: as_points("x", x, 1)[:, 0])


def proposals(posterior: IntegratedPosterior, rivals: Sequence[Problem]) -> list[Proposal]:
    """A state is set or measured only if the `rivals` have it too."""
    problem, stated = posterior.solved.fit.problem, posterior.solved.statement.problem
    run, states = problem.runs[0], [state for state in problem.states if not state.added]
    times = np.unique(np.concatenate([run.times - run.start for run in problem.runs]))
    count = min(max(len(np.unique(run.times)) for run in problem.runs), _POINTS)
    ages = np.quantile(times, np.linspace(0, 1, max(count, 2)))
    times, paths = run.start + ages, posterior.solution(problem.outputs)
    firsts = paths[np.cumsum([0, *map(len, posterior.solution.times)])[:-1]]
    common = [
        (index, state)
        for index, state in enumerate(states)
        if all(_has_state(rival, state.name) for rival in rivals)
    ]
    found = []
    for index, state in common[:_EACH]:
        if not nodes_of(state.starts[:1], "input"):  # a dose is changed as an input
            farthest = paths[abs(paths[:, index]).argmax(), index]
            nearest = firsts[abs(firsts[:, index]).argmin(), index]
            for value in filter(None, map(_rounded, (farthest * _FACTOR, nearest / _FACTOR))):
                words = f"A run that starts with {state.name} at {figure(value, 2)}"
                found.append(Proposal(words, times, starts={state.name: value}))
    for name in [name for name, log in zip(stated.inputs, run.inputs) if name and log.values.any()][
        :_EACH
    ]:
        for words, factor in (("three times", _FACTOR), ("a third of", 1 / _FACTOR)):
            words = f"A run with {words} the {name}" + f" of run {run.name}" * bool(run.name)
            found.append(Proposal(words, times, inputs={name: factor}))
    if all(len(log.times) == 1 for log in run.inputs):  # else nobody knows the inputs there
        longer = run.start + _FACTOR * ages
        words = f"A record that goes on to {problem.time} = {figure(longer[-1], 3)}"
        found.append(Proposal(words, longer))
    early = run.start + ages / _FACTOR**2
    words = f"A record with all its points before {problem.time} = {figure(early[-1], 3)}"
    found.append(Proposal(words, early))
    read = nodes_of([sensor.nominal or sensor.reading for sensor in problem.sensors], "jet")
    hidden = [state.name for index, state in common if derivative(index) not in read]
    return found + [
        Proposal(f"A run that measures {name} as well", times, measure=name)
        for name in hidden[:_EACH]
    ]


def _has_state(problem: Problem, name: str) -> bool:
    return any(state.name == name for state in problem.states)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
