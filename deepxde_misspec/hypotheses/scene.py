"""What an edit may know of a problem: its fluxes, and its scales on a path near the data."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..estimation.shooting.bases import bare, bases_of
from ..estimation.shooting.linearisation import Linearisation
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.starts import ROUGH
from ..estimation.shooting.terms import Trial
from ..expression.graph import Node, constant, nodes_of
from ..linalg.arrays import Array, rms
from ..problem.first_order import first_order
from ..problem.magnitudes import Magnitudes
from ..problem.value import Basis, Log, Problem, derivative, parameter
from .fluxes import Flux, fluxes_of, rates_of

_SIGNED = 0.05  # of its peak, by which a quantity must pass zero to count as having both signs
_SLOWEST = 0.3  # of a state's size: the least change over the record that a term is scaled for


class Scene(ABC):
    """Edits touch only the user's own states, and the fluxes that move those."""

    mechanisms: Sequence[Any] | None = None  # those that apply, if not all do
    bases: Mapping[int, Basis] = {}  # of the terms that the equations call

    @abstractmethod
    def along(self, nodes: Sequence[Node]) -> Array:
        """A column for each, with a row for each point of the path."""

    @abstractmethod
    def effects(self, likenesses: Sequence[Any]) -> tuple[Array, Array]:
        """What the parameters leave of the residuals, and what each likeness would add to that."""

    def evaluated(self, nodes: Sequence[Node]) -> list[Node]:
        """With what was learned in the place of each call of a Function, to be differentiated."""
        return list(nodes)

    def describe(self, problem: Problem, sizes: Magnitudes) -> None:
        (self.problem, self.origin), self.sizes = _with_origin(problem), sizes
        self.rates, runs, self._paths = rates_of(problem), problem.runs, dict[Node, Array]()
        self.own = [index for index, state in enumerate(problem.states) if not state.added]
        self.every_flux = fluxes_of(self.rates)
        self.fluxes = [flux for flux in self.every_flux if flux.shares.keys() & set(self.own)]
        self.span = max(run.end - run.start for run in runs) or 1.0
        gaps = np.concatenate([np.diff(np.unique(np.r_[run.start, run.times])) for run in runs])
        self.gap = float(np.median(gaps)) if len(gaps) else self.span
        ages = [
            age.min() for run in runs if len(age := run.times[run.times > run.start] - run.start)
        ]
        self.first_gap = float(np.median(ages)) if ages else self.span
        # Midway, in the logarithm, between the shortest and the longest time that the data show.
        self.moment = float(np.sqrt(self.span * (np.quantile(gaps, 0.1) if len(gaps) else 1.0)))

    @cached_property
    def variables(self) -> list[Node]:
        """The user's states and their lower derivatives."""
        every = first_order(self.problem.states).variables
        return [variable for variable in every if variable.data[0] in self.own]

    @cached_property
    def first_order(self) -> list[int]:
        return [index for index in self.own if len(self.problem.states[index].starts) == 1]

    @cached_property
    def parameters(self) -> list[Node]:
        """The user's, as far as they stand in a rate."""
        used = nodes_of([self.rates[index] for index in self.own], "value")
        stated = (parameter(i) for i, p in enumerate(self.problem.parameters) if p.width is None)
        return [node for node in stated if node in used]

    @cached_property
    def readings(self) -> list[Node]:
        return list(dict.fromkeys(s.reading for s in self.problem.sensors if s.nominal is None))

    def path(self, node: Node) -> Array:
        if node not in self._paths:
            self._paths[node] = self.along([node])[:, 0]
        return self._paths[node]

    def peak(self, node: Node) -> float:
        return float(abs(self.path(node)).max()) or 1.0

    def size(self, node: Node) -> float:
        return rms(self.path(node)) or 1.0

    def is_amount(self, node: Node) -> bool:
        """Whether it stays positive."""
        return bool(self.path(node).min() > -_SIGNED * self.peak(node))

    def flow(self, index: int) -> float:
        """The size of a term that would rival the others in one state's rate."""
        order = len(self.problem.states[index].starts)
        sizes = [rms(self.path(f.shares[index] * f.core)) for f in self.fluxes if index in f.shares]
        return max([_SLOWEST * self.peak(derivative(index)) / self.span**order, *sizes])

    def receivers(self, flux: Flux) -> list[int]:
        """The states that it fills from elsewhere."""
        return [
            index
            for index, share in flux.shares.items()
            if self.path(share * flux.core).mean() > 0
            and derivative(index) not in nodes_of([flux.core], "jet")
        ]

    def amounts_in(self, nodes: Sequence[Node]) -> list[Node]:
        used = nodes_of(nodes, "jet")
        return [
            variable for variable in self.variables if variable in used and self.is_amount(variable)
        ]


class IntegratedScene(Scene):
    def __init__(self, problem: Problem, guide: Trial) -> None:
        """`guide` is a fit of the problem, or of its `filterable` form."""
        # New constants stand before the weights of any Function, which get their places anew.
        self.bases, sizes, plain = bases_of(problem), guide.objective.sizes, bare(problem)
        self.describe(plain, replace(sizes, parameters=sizes.parameters[: len(plain.parameters)]))
        # Solved for the rates, a term counts the same in every equation that shares it.
        states = tuple(
            replace(state, residual=derivative(index, len(state.starts)) - rate)
            for index, (state, rate) in enumerate(zip(problem.states, self.rates))
        )
        guided = replace(_with_origin(guide.problem)[0], states=states)
        self.guide = Trial(Objective(guided, sizes), guide.minimum)
        self._solution = self.guide.solution()

    def along(self, nodes: Sequence[Node]) -> Array:
        return self._solution(nodes)

    def evaluated(self, nodes: Sequence[Node]) -> list[Node]:
        return self.guide.problem.evaluated(nodes)

    def effects(self, likenesses: Sequence[Any]) -> tuple[Array, Array]:
        guide, runs = self.guide, range(len(self.problem.runs))
        linear = Linearisation(guide.objective, guide.minimum.point, guide.minimum.errors, ROUGH)
        by_state = defaultdict[int, dict[int, Node]](dict)
        for column, likeness in enumerate(likenesses):
            for index, term in likeness.terms.items():
                by_state[index][column] = term
        effects, shares = np.zeros((len(linear.left), len(likenesses))), np.eye(len(self.rates))
        for index, terms in by_state.items():
            curves = linear.responses.table(list(terms.values()), runs)
            effects[:, list(terms)] += linear.visible(curves, shares[[index]], runs)
        return linear.left, effects


def _with_origin(problem: Problem) -> tuple[Problem, Node]:
    """With the time at which each run starts."""
    if len({run.start for run in problem.runs}) == 1:
        return problem, constant(problem.runs[0].start)
    return problem.with_input("", [Log(np.zeros(1), np.array([run.start])) for run in problem.runs])
