"""The curves of the rival hypotheses, and of the states that nobody measured."""

import warnings
from typing import NamedTuple

import numpy as np

from ..expression.graph import Node, nodes_of
from ..forecast.integrated import simulation
from ..forecast.proposals import Proposal
from ..hypotheses.results import Hypothesis, source_of
from ..hypotheses.sources import Fitted
from ..linalg.arrays import Array
from ..problem.first_order import evaluated
from ..problem.value import derivative
from ..warnings import MisspecWarning

_AHEAD = 0.5  # of the record
_DRAWS, _POINTS = 60, 240  # for each band of a figure
_MOST = 3  # sensors, or hidden states


class Panel(NamedTuple):
    title: str
    names: tuple[str, str]  # of the axes
    times: Array
    draws: list[Array]  # (draws, times) for each hypothesis
    measured: tuple[Array, Array] | None = None


def rival_panels(rivals: list[Hypothesis], proposal: Proposal | None) -> list[Panel]:
    """Over the first run and on past it; and under the experiment that would part them."""
    sources = [source for source in map(source_of, rivals) if isinstance(source, Fitted)]
    if not sources[1:]:
        return []
    problem, panels = sources[0].problem, []
    run, times = problem.runs[0], _times(sources[0], ahead=True)
    for index in np.unique(run.sensors)[:_MOST].tolist():
        sensor, rows = problem.sensors[index], run.sensors == index
        node = sensor.nominal or sensor.reading
        names = problem.time, sources[0].statement.labels(0, index)[1]
        measured = (run.times[rows], run.values[rows]) if run.windows is None else None
        title = "The record" + ", and on past it" * bool(times[-1] > run.end)
        draws = [
            _along(source, times, source.problem.as_read([node]))[..., 0] for source in sources
        ]
        panels.append(Panel(title, names, times, draws, measured))
    if proposal and not proposal.measure:
        times, sensor = np.linspace(run.start, proposal.times[-1], _POINTS), problem.sensors[0]
        with warnings.catch_warnings(action="ignore", category=MisspecWarning):
            found = (simulation([(source.posterior, _DRAWS)], proposal, None) for source in sources)
            draws = [
                forecast.at(times, [sensor.nominal or sensor.reading])[..., 0]
                for forecast in found
                if forecast
            ]
        panels.append(Panel(proposal.description, panels[0].names, times, draws))
    return panels


def hidden_panels(hypothesis: Hypothesis) -> list[Panel]:
    """Over the first run. The added states come first, and the last stage of a chain."""
    if not isinstance(source := source_of(hypothesis), Fitted):
        return []
    problem = source.problem
    read = nodes_of([sensor.nominal or sensor.reading for sensor in problem.sensors], "jet")
    hidden = [i for i in range(len(problem.states)) if derivative(i) not in read][::-1][:_MOST]
    if not hidden:
        return []
    draws = _along(source, times := _times(source, False), list(map(derivative, hidden)))
    return [
        Panel("", (problem.time, problem.states[index].name), times, [paths])
        for index, paths in zip(hidden, np.moveaxis(draws, 2, 0))
    ]


def _times(source: Fitted, ahead: bool) -> Array:
    """They end with the inputs that vary."""
    run = source.problem.runs[0]
    ends = [log.times[-1] for log in run.inputs if len(log.times) > 1]
    end = min([run.end + _AHEAD * ahead * (run.end - run.start), *ends])
    return np.linspace(run.start, max(end, run.end), max(_POINTS, min(len(run.times), 2000)))


def _along(source: Fitted, times: Array, columns: list[Node]) -> Array:
    draws, fit = source.posterior.for_solving(_DRAWS).draws, source.fit
    with warnings.catch_warnings(action="ignore", category=MisspecWarning):
        variables = draws.variables(fit.objective, 0, times)
    values = draws.of_run(fit.problem, 0)
    return evaluated(fit.problem, columns, fit.problem.runs[0], times, variables, values)
