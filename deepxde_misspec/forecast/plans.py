"""The plans of `suggest`, through the integrator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..expression.graph import Node
from ..linalg.arrays import Array
from ..posterior.sensors import Sensor
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.likelihoods import NORMAL
from ..problem.statement import Statement
from ..problem.value import derivative
from .integrated import Simulation, is_solvable, simulation
from .proposals import Proposal


class IntegratedPlans:
    """What `suggest` needs of the integrator. `free` is the posterior behind the laws."""

    def __init__(self, free: IntegratedPosterior) -> None:
        self._free = free

    def points(self, plans: Sequence[Any], points: Any) -> list[Array]:
        if not all(isinstance(plan, Proposal) for plan in plans):
            return self._free.solved.statement.points(plans, points)
        if points is None:
            return [plan.times[:, None] for plan in plans]
        return Statement.points(self._free.solved.statement, plans, points)

    def further_sensors(self, plan: Any, posterior: IntegratedPosterior) -> list[Sensor]:
        """That of a state which a plan measures too. It is as precise as the first."""
        if not (isinstance(plan, Proposal) and plan.measure):
            return []
        objective, names = (
            posterior.solved.fit.objective,
            [s.name for s in posterior.problem.states],
        )
        node = derivative(names.index(plan.measure))
        shares = posterior.draws.levels[:, 0] * objective.units[0] / objective.spreads[0]
        levels = shares * (posterior.solution([node]).std() or 1.0)
        return [Sensor(("reading", (plan.measure, None)), NORMAL, 1, levels, 0 * levels)]

    def solves(self, plan: Any) -> bool:
        return is_solvable(self._free, plan)

    def sensors(self, posterior: IntegratedPosterior) -> list[Sensor]:
        firsts: dict[Node, tuple[str, int]] = {}
        for place, sensor in enumerate(posterior.solved.fit.problem.sensors):
            firsts.setdefault(sensor.nominal or sensor.reading, (sensor.name, place))
        found, keys = posterior.sensors(list(firsts)), list(firsts.values())
        return [replace(sensor, measures=("reading", keys[sensor.measures[1]])) for sensor in found]

    def forecasts(
        self,
        posteriors: Sequence[IntegratedPosterior],
        plan: Any,
        x: Array,
        count: int,
        _: np.random.Generator,
        on_draw: Callable[[int], Any],
    ) -> list[Simulation | None]:
        on_draw(count * len(posteriors))
        return [
            simulation([(posterior, count)], plan, None, end=x.max()) for posterior in posteriors
        ]
