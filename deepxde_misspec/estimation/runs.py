"""Take the state and the fit of several runs apart, and put states together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import Doubt, kind_of
from ..discretization.base import Discretization, Run
from ..discretization.stack import Stack, free
from .objective import State
from .result import Fit


def run_states(space: Discretization, state: State) -> Iterator[tuple[Run, State]]:
    """Each run with its part of a state."""
    if not isinstance(space, Stack):
        yield space.runs[0], state
        return
    for run, prior in zip(space.runs, space.priors(state.prior)):
        sizes, noise = state.sizes[run.blocks], state.noise[run.blocks]
        fields = {"sizes": sizes, "noise": noise, "memory": state.memory[run.blocks]}
        yield run, replace(state, prior=prior, z=state.z[free(run)], **fields)  # type: ignore[arg-type]


def joined(space: Discretization, states: Sequence[State]) -> State:
    """The state of which these are the parts. Where they disagree, the first counts."""
    if not isinstance(space, Stack):
        return states[0]
    z = np.zeros(space.layout.free_size)
    for run, state in list(zip(space.runs, states))[::-1]:
        z[free(run)] = state.z
    return replace(
        states[0],
        prior=space.joined([state.prior for state in states]),
        z=z,
        sizes=np.concatenate([state.sizes for state in states]),
        noise=np.concatenate([state.noise for state in states]),
        memory=np.concatenate([state.memory for state in states]),
    )


def in_each_run(
    space: Discretization, state: State, change: Callable[[Any, State], State]
) -> State:
    """The state after `change(space, state)` of each run."""
    return joined(
        space, [change(run.space, run_state) for run, run_state in run_states(space, state)]
    )


def run_fits(fit: Fit) -> list[Fit]:
    """Each run's part of a fit. It predicts, but is no fit of that run's data alone."""
    if not isinstance(fit.space, Stack):
        return [fit]
    return [
        replace(fit, space=run.space, state=state, history=()).with_solver(rivals=(), home=home)
        for (run, state), home in zip(run_states(fit.space, fit.state), run_homes(fit.space, fit))
    ]


def run_homes(space: Discretization, fit: Fit | None) -> list[Discretization | None]:
    """For each run, the user's net in whose place a fit has solved it, if any."""
    if fit is None or fit.home is None:
        return [None] * len(space.runs)
    return [run.space if run.space.traits.in_weights else None for run in fit.home.runs]


def of_each_run(
    space: Discretization, state: State, doubts: Callable[[Any, State], list[str]]
) -> list[str]:
    """Every run's doubts, each once, with the runs that it is about unless it is about all."""
    found: dict[str, list[str]] = {}
    for run, run_state in run_states(space, state):
        for doubt in doubts(run.space, run_state):
            found.setdefault(doubt, []).append(repr(run.name))
    return [
        Doubt.of(
            kind_of(doubt),
            doubt + f" This is about {', '.join(runs)}." * (len(runs) < len(space.runs)),
        )
        for doubt, runs in found.items()
    ]
