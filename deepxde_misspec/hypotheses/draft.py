"""An edit in the making: its new constants and states, and what it does to rates and sensors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..estimation.shooting.bases import with_bases
from ..expression.graph import ONE, ZERO, Node, substituted, total
from ..problem.magnitudes import Magnitudes
from ..problem.names import free_name
from ..problem.value import TIME, Problem, State, Unknown, derivative, parameter
from .fluxes import Flux
from .scene import Scene

Shares = Mapping[int, Node | float]  # by state, a factor in its rate
Words = tuple[Any, ...]  # a sentence with braces, and the expressions that fill them


class Likeness(NamedTuple):
    """Roughly what an edit adds to the rates, if its constants have these values."""

    terms: dict[int, Node]
    start: dict[Node, float]


@dataclass(frozen=True)
class Mechanism:
    """One way to edit. `edit(draft, *place)` does so in one of the `places`."""

    kind: str
    weight: float  # its prior, against the others of its kind
    places: Callable[[Scene], Iterable[tuple[Any, ...]]]
    edit: Callable[..., Words]

    @property
    def name(self) -> str:
        return self.edit.__name__


def mechanism(kind: str, weight: float, places: Any) -> Callable[[Any], Mechanism]:
    return lambda edit: Mechanism(kind, weight, places, edit)


class Draft:
    """Every new constant has a proper prior, in the scales of the scene."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.likenesses = scene, list[Likeness]()
        self.starts = list[dict[Node, float]]()  # for the constants, to be tried in any case
        self.age = TIME - scene.origin
        self._constants, self._states = list[Unknown](), list[tuple[str, Node, float]]()
        self._added, self._cores = dict[int, Node](), dict[tuple[Flux, int], Node]()
        self._rates, self._readings = dict[int, Node](), dict[Node, Node]()

    def positive(self, name: str, typical: float, spread: float) -> Node:
        """A lognormal constant. `spread` is in the logarithm."""
        return self._constant(Unknown(self._free(name), float(typical), 0.0, width=spread))

    def signed(self, name: str, spread: float, typical: float = 0.0, per_run: bool = False) -> Node:
        unknown = Unknown(self._free(name), float(typical), width=float(spread), per_run=per_run)
        return self._constant(unknown)

    def duration(self, name: str) -> Node:
        return self.positive(name, self.scene.moment, 1.3)

    def rate(self, name: str) -> Node:
        return self.positive(name, 1 / np.sqrt(self.scene.moment * self.scene.span / 3), 1.5)

    def state(self, name: str, start: Node, size: float) -> tuple[int, Node]:
        """A new one, which is constant until it gets a term."""
        self._states.append((self._free(name), start, size))
        index = len(self.scene.rates) + len(self._states) - 1
        return index, derivative(index)

    def lagged(self, name: str, node: Node, time: Node, start: Node, stages: int = 1) -> Node:
        """What comes out of a chain of stages that takes so long in all."""
        size = self.scene.size(node)
        for stage in range(1, stages + 1):
            index, after = self.state(f"{name}{stage}" if stages > 1 else name, start, size)
            self.add({index: stages}, (node - after) / time)
            node = after
        return node

    def add(self, shares: Shares, term: Node) -> None:
        for index, share in shares.items():
            self._added[index] = self._added.get(index, ZERO) + share * term

    def swap(self, flux: Flux, core: Node, only: Iterable[int] | None = None) -> None:
        self._cores |= {(flux, index): core for index in only or flux.shares}

    def set_rate(self, index: int, rate: Node) -> None:
        self._rates[index] = rate

    def substitute(self, old: Node, new: Node) -> None:
        """In all rates."""
        for index, rate in enumerate(substituted(self.scene.rates, {old: new})):
            if rate != self.scene.rates[index]:
                self.set_rate(index, rate)

    def reads(self, old: Node, new: Node) -> None:
        self._readings[old] = new

    def like(
        self, shares: Shares, term: Node = ONE, start: dict[Node, float] | None = None
    ) -> None:
        """For the screening: a term of the present variables that has about the edit's effect."""
        terms = {index: share * term for index, share in shares.items()}
        self.likenesses.append(Likeness(terms, start or {}))

    def finished(self) -> tuple[Problem, Magnitudes]:
        problem, old = self.scene.problem, self.scene.sizes
        states = [
            *problem.states,
            *(State(name, ZERO, (start,), added=True) for name, start, _ in self._states),
        ]
        for index in {*self._added, *self._rates, *(index for _, index in self._cores)}:
            top = derivative(index, len(states[index].starts))
            states[index] = replace(states[index], residual=top - self._rate_of(index))
        sensors = tuple(
            replace(sensor, reading=self._readings[sensor.reading], nominal=sensor.reading)
            if sensor.reading in self._readings
            else sensor
            for sensor in problem.sensors
        )
        parameters = (*problem.parameters, *self._constants)
        edited = replace(problem, states=tuple(states), sensors=sensors, parameters=parameters)
        edited = with_bases(edited, self.scene.bases)
        new = edited.parameters[len(problem.parameters) :]
        sizes = [unknown.guess if unknown.lower == 0 else unknown.width for unknown in new]
        return edited, Magnitudes(
            np.r_[old.parameters, sizes], np.r_[old.variables, [state[2] for state in self._states]]
        )

    def _rate_of(self, index: int) -> Node:
        terms = (
            flux.shares[index] * self._cores.get((flux, index), flux.core)
            for flux in self.scene.every_flux
            if index in flux.shares
        )
        return (self._rates.get(index) or total(terms)) + self._added.get(index, ZERO)

    def _constant(self, unknown: Unknown) -> Node:
        self._constants.append(unknown)
        return parameter(len(self.scene.problem.parameters) + len(self._constants) - 1)

    def _free(self, name: str) -> str:
        taken = self.scene.problem.names | {constant.name for constant in self._constants}
        return free_name(name, taken | {state[0] for state in self._states})
