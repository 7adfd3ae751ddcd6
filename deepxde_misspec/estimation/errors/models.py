"""The models of the errors that the user leaves open, each weighed by its marginal likelihood.

Each family has one hyperparameter, which is integrated over on a grid, as in INLA (Rue, Martino and
Chopin 2009). All of it is done in the problem linearised about one fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.special import logsumexp

from ...discretization.base import Discretization
from ...discretization.blocks import Block
from ...linalg.arrays import Array
from ..evidence import comparable, integrated
from ..objective import State
from ..summary import CORRELATED, INDEPENDENT, PROCESS_NOISE

_SPACING = 1.3  # of the first grid, in the logarithm of the hyperparameter
_HOPELESS = 12.0  # nats behind the best, from which a grid is not refined


@dataclass(frozen=True)
class ErrorModel:
    family: str
    space: Discretization
    state: State
    cost: float  # minus the log evidence, given the hyperparameter
    prior: float = 1.0
    log_weight: float = 0.0

    @property
    def weight(self) -> float:
        return float(np.exp(self.log_weight))


@dataclass(frozen=True)
class Mixture:
    models: list[ErrorModel]
    cost: float  # minus the log evidence of all together, comparable with that of another fit
    present: float  # by how many nats the fit's own hyperparameters fall short of the best model's
    freedom: Array  # for each block, the degrees of freedom behind its noise level

    @property
    def probabilities(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for model in self.models:
            found[model.family] = found.get(model.family, 0.0) + model.weight
        return found

    @property
    def best(self) -> ErrorModel:
        """The most likely model of the most probable family."""
        family = max((found := self.probabilities), key=found.__getitem__)
        return min((m for m in self.models if m.family == family), key=lambda m: m.cost)

    def allotted(self, count: int) -> list[tuple[ErrorModel, int]]:
        """The models that get some of so many draws, in proportion to their weights."""
        ends = np.round(np.cumsum([0, *(model.weight for model in self.models)]) * count)
        return [(model, int(n)) for model, n in zip(self.models, np.diff(ends)) if n]


def is_open(space: Discretization) -> bool:
    """Whether the user has allowed for anything but independent errors."""
    return any(b.noisy and b.errors.correlated for b in space.blocks) or _stated_forces(space)


def weighed(space: Discretization, state: State, everything: bool = False) -> Mixture:
    """With `everything`, as if the user had written noise="auto" wherever the noise is noisy."""
    scan = _Scan(space, state, everything)
    grids = [scan.grid(*way) for way in scan.families()]
    best = min(model.cost for grid in grids for model in grid.models.values())
    models = [model for grid in grids for model in grid.integrated(best)]
    total = logsumexp([model.log_weight - model.cost for model in models])
    models = [replace(m, log_weight=float(m.log_weight - m.cost - total)) for m in models]
    cost = np.log(len(grids)) - total + comparable(space, state, scan.present)
    mixture = Mixture(models, float(cost), 0.0, scan.freedom)
    return replace(mixture, present=scan.present.cost - mixture.best.cost)


def family_of(space: Discretization, state: State) -> str:
    forced = any(block.forced for block in space.blocks)
    return PROCESS_NOISE if forced else CORRELATED if state.memory.any() else INDEPENDENT


def with_forces(space: Discretization, wanted: bool) -> Discretization:
    """With a random force on every equation, or else on those that the user has named."""
    if _stated_forces(space) or wanted == any(block.forced for block in space.blocks):
        return space
    return space.mapped(lambda part: part.with_forces(range(part.problem.equation_count * wanted)))


def allows_forces(space: Discretization, everything: bool = False) -> bool:
    allowed = everything or any(block.noisy and block.errors.dynamics for block in space.blocks)
    return _stated_forces(space) or (allowed and all(run.space.is_ode for run in space.runs))


def _stated_forces(space: Discretization) -> bool:
    return any(run.space.problem.forced_equations for run in space.runs)


class _Grid:
    """One family's models, by the logarithm of its hyperparameter, whose prior is uniform."""

    def __init__(
        self, at: Callable[..., tuple[ErrorModel, float]], low: float, high: float
    ) -> None:
        """`at(x, scale)` gives a model, and the best factor on the noise levels."""
        self._at, self._span = at, (low, high)
        self.models: dict[float, ErrorModel] = {}
        self._scales: dict[float, float] = {}
        for x in np.linspace(low, high, int(np.ceil((high - low) / _SPACING)) + 1).tolist():
            self._add(x)
            costs = [model.cost for model in self.models.values()]
            if costs[-1] > min(costs) + 2 * _HOPELESS:
                break

    def _add(self, x: float) -> None:
        """The noise levels start from those of the nearest point."""
        near = min(self._scales, key=lambda other: abs(other - x), default=None)
        self.models[x], self._scales[x] = self._at(x, self._scales.get(near, 1.0))  # type: ignore[arg-type]

    def integrated(self, best: float) -> list[ErrorModel]:
        """The models, with weights that are to be multiplied by their likelihoods."""
        if len(self.models) == 1:
            return list(self.models.values())
        for _ in range(4):  # halve the steps beside the peak until they resolve it
            x, costs = self._table()
            peak = int(costs.argmin())
            steep = [
                i for i in (peak - 1, peak + 1) if 0 <= i < len(x) and costs[i] > costs[peak] + 2
            ]
            rise = max((costs[i] - costs[peak] for i in steep), default=0.0)
            if costs[peak] - rise / 4 > best + _HOPELESS:
                break
            for index in steep:
                self._add((x[index] + x[peak]) / 2)
        x, costs = self._table()
        fine = np.linspace(x[0], x[-1], 400)
        curve = Akima1DInterpolator(x, costs)(fine) if len(x) > 3 else np.interp(fine, x, costs)
        nearest = abs(fine[:, None] - x).argmin(axis=1)
        share = np.ptp(x) / np.ptp(self._span) / len(fine)
        gains = np.exp(np.minimum(costs[nearest] - np.maximum(curve, costs.min() - 0.5), 500))
        priors, weights = (
            np.bincount(nearest, weights, len(x)) * share for weights in (None, gains)
        )
        return [
            replace(self.models[place], prior=prior, log_weight=np.log(weight))
            for place, prior, weight in zip(x.tolist(), priors, weights)
            if weight > 0
        ]

    def _table(self) -> tuple[Array, Array]:
        x = sorted(self.models)
        return np.array(x), np.array([self.models[place].cost for place in x])


class _Scan:
    def __init__(self, space: Discretization, state: State, everything: bool) -> None:
        self.space, self.state, self.everything = space, state, everything
        self.present = integrated(space, state)
        blocks = space.blocks
        serial = np.array([b.noisy and np.isfinite(b.predecessors[1]).any() for b in blocks])
        self.required = serial & [b.errors.correlated is True for b in blocks]
        self.allowed = serial & [everything or bool(b.errors.correlated) for b in blocks]
        self.estimated = np.array([block.estimated for block in blocks])
        self.plain = (
            with_forces(space, False),
            replace(state, memory=np.where(self.required, state.memory, 0.0)),
        )
        # A force moves degrees of freedom between rows, but leaves their sum as it is.
        self.freedom = np.zeros(len(blocks))
        linear = self.present.linear
        if any(block.forced for block in blocks):
            linear = integrated(space.mapped(lambda part: part.with_forces(())), state).linear
        for pool in space.pools:
            count = sum(blocks[index].observed.sum() for index in pool)
            self.freedom[pool] = max(count - linear.leverage([blocks[i].rows for i in pool]), 1.0)

    def families(
        self,
    ) -> list[tuple[str, Callable[[float], tuple[Discretization, State]], float, float]]:
        """For each: its name, the model at a log hyperparameter, and the range of that."""
        found: list[Any] = []
        stated = _stated_forces(self.space)
        if not (stated or self.required.any()):
            found.append((INDEPENDENT, lambda _: self.plain, 0.0, 0.0))
        if self.allowed.any() and not (stated and self.required.any()):
            blocks = [self.space.blocks[index] for index in np.flatnonzero(self.allowed)]
            gap, span = np.median([_gap(b) for b in blocks]), max(_span(b) for b in blocks)
            # From next to no memory, to so long a one that the error is a running total.
            shortest = gap / (5 if self.required.any() else 2)
            found.append((CORRELATED, self._correlated, np.log(shortest), np.log(10 * span)))
            totals = self.allowed & [block.increments is not None for block in self.space.blocks]
            if totals.any():
                state = replace(
                    self.plain[1], memory=np.where(totals, np.inf, self.plain[1].memory)
                )
                found.append((CORRELATED, lambda _: (self.plain[0], state), 0.0, 0.0))
        if allows_forces(self.space, self.everything):
            count = max(b.size for b in self.space.blocks if b.noisy) if self.space.noisy else 10
            order = max(run.space.mesh.form.orders.max() for run in self.space.runs)
            most = min(np.log(10) + order * np.log(count), np.log(1e6))
            found.append((PROCESS_NOISE, self._forced, np.log(0.2 if stated else 1.0), most))
        return found

    def grid(self, family: str, model: Callable, low: float, high: float) -> _Grid:
        def at(x: float, scale: float) -> tuple[ErrorModel, float]:
            space, state = model(x)
            return self._scaled(family, space, state, scale)

        return _Grid(at, low, high)

    def _correlated(self, log_time: float) -> tuple[Discretization, State]:
        """Sensors that have times of their own keep their ratios."""
        space, present = self.plain[0], self.state.memory[self.allowed]
        ratios = (
            present / np.exp(np.log(present).mean())
            if present.all() and np.isfinite(present).all()
            else 1.0
        )
        memory = np.zeros(len(space.blocks))
        memory[self.allowed] = np.exp(log_time) * ratios
        return space, replace(self.state, memory=memory)

    def _forced(self, log_ratio: float) -> tuple[Discretization, State]:
        """At a ratio of one, a force adds up to about what the data can just see.

        Equations that have forces already keep their ratios.
        """
        space, state = with_forces(self.space, True), self.plain[1]
        forced = np.array([block.forced for block in space.blocks])
        units = force_units(space, state)[forced]
        ratios = state.noise[forced] / units if space is self.space else np.ones(len(units))
        noise = state.noise.copy()
        noise[forced] = np.exp(log_ratio) * units * ratios / ratios.max()
        return space, replace(state, noise=noise, tilt=self.state.tilt)

    def _scaled(
        self, family: str, space: Discretization, state: State, scale: float
    ) -> tuple[ErrorModel, float]:
        """The model with all estimated levels times their best common factor, and that factor."""
        forced = np.array([block.forced for block in space.blocks])
        known = any(block.noisy and not block.estimated for block in space.blocks)
        scaled = self.estimated | (forced & (not known) & self.estimated.any())
        state = state if forced.any() else replace(state, tilt=np.zeros(0))
        rows, freedom = space.by_rows(scaled), sum(self.freedom[pool[0]] for pool in space.pools)
        floors = [
            b.likelihood.least_level / n for b, n in zip(space.blocks, state.noise) if b.estimated
        ]
        for _ in range(3):
            rescaled = replace(state, noise=np.where(scaled, scale * state.noise, state.noise))
            found = integrated(space, rescaled)
            if not freedom:
                return ErrorModel(family, space, rescaled, found.cost), scale
            squares = found.objective.squares(rescaled.z, found.left)[rows].sum()
            factor = max(np.sqrt(squares / freedom), max(floors) / scale, 1e-3)
            cost = found.cost + freedom * np.log(factor) + squares * (factor**-2 - 1) / 2
            scale *= factor
            # The cost above is exact if nothing else has a scale of its own.
            if abs(np.log(factor)) < (0.1 if known or len(state.prior.kinds) > 1 else 0.7):
                break
        rescaled = replace(state, noise=np.where(scaled, scale * state.noise, state.noise))
        return ErrorModel(family, space, rescaled, float(cost)), scale


def force_units(space: Discretization, state: State) -> Array:
    """For each block, the size of a force that the data could just see there."""
    units = np.ones(len(space.blocks))
    for run in space.runs:
        run_blocks = list(zip(*(a[run.blocks] for a in (space.blocks, state.sizes, state.noise))))
        levels = [
            (noise if b.estimated else np.mean(b.noise)) * b.unit / size / np.sqrt(b.size)  # type: ignore[arg-type]
            for b, size, noise in run_blocks
            if b.noisy
        ]
        resolution = np.exp(np.log(levels).mean()) if levels else state.tolerance
        units[run.blocks] = [
            size * resolution * np.sqrt(b.duration or 1.0) for b, size, _ in run_blocks
        ]
    return units


def _gap(block: Block) -> float:
    gaps = block.predecessors[1]
    return float(np.median(gaps[np.isfinite(gaps)]))


def _span(block: Block) -> float:
    return float(np.ptp(block.points[:, -1]))
