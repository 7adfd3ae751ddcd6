"""What a further term would do to a fit, with the nuisance parameters projected out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...expression.evaluation import Leaves, program
from ...expression.graph import ZERO, Node, nodes_of, rewritten
from ...linalg.arrays import Array
from ...problem.value import TIME, Problem
from ...solvers.integrator.responses import Responses
from ..terms.screening import Place, Screening, cancelling, places_among
from .objective import Errors, Objective, Point

_WIDE = 1e3  # a spread, against its unit, that stands for none at all
_LARGE = 8  # equations


class Linearisation:
    """About a point that was found under these errors' forcing. The `held` unknowns do not move."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        errors: Errors,
        tolerance: float,
        held: Sequence[int] = (),
        within_runs: bool = False,
    ) -> None:
        """With `within_runs`, each run's values of what varies are nuisance parameters too.

        A test needs that: how the runs differ depends on their estimates, which would bias it.
        """
        if within_runs and errors.variation and objective.effects:
            wide = _WIDE * objective.effects.units(point.values)
            errors = replace(errors, variation=replace(errors.variation, spreads=wide))
            point = replace(point, volume_slope=None)
        self.objective, self.point, self.errors = objective, point, errors
        self._tolerance, self.squares = tolerance, objective.squares(point, errors, expected=True)
        mixing = self.squares.mixing if within_runs else None
        self._freed = mixing.leverages if mixing else np.zeros(len(objective.measured))
        free = np.setdiff1d(np.arange(len(point.z)), held)
        matrix = (self.squares.jacobian * objective.prior_widths(point))[:, free]
        matrix = np.vstack([matrix, np.eye(len(free))])
        if objective.effects and point.effects and not within_runs:
            # A term that draws the runs together would seem to gain, but only changes their spread.
            model = objective.effects
            moves = (
                model.jacobians(point.effects)[1] * point.effects.deviations[model.groups.owners]
            )
            spreading = np.zeros((len(matrix), moves.shape[1]))
            spreading[: len(moves)] = self.whitened(moves)
            matrix = np.hstack([matrix, spreading[:, spreading.any(axis=0)]])
        self._axes = np.linalg.qr(matrix)[0]
        priors = (point.z * objective.transform.has_prior)[free]
        self.left = self.projected(np.r_[self.squares.residuals, priors])

    @cached_property
    def responses(self) -> Responses:
        problem, sizes = self.objective.problem, self.objective.sizes.parameters
        return Responses(problem, self.point.by_run, sizes, self._tolerance, self.errors.forcing)

    def projected(self, rows: Array) -> Array:
        """What the nuisance parameters leave of some residuals. Missing rows are zero."""
        whole = np.zeros((len(self._axes), *rows.shape[1:]))
        whole[: len(rows)] = rows
        return whole - self._axes @ (self._axes.T @ whole)

    def visible(self, curves: Array, shares: Array, runs: Sequence[int]) -> Array:
        """What terms would add to `left`. The arguments are those of `Responses.effects`."""
        return self.projected(self.whitened(self.responses.effects(curves, shares, runs)))

    def whitened(self, changes: Array) -> Array:
        """Changes of the predictions, as those of the residuals."""
        objective, point = self.objective, self.point
        moved = replace(point, predictions=replace(point.predictions, jacobian=changes))
        return objective.weighted(moved, self.errors, expected=True).jacobian

    def spare(self, runs: Sequence[int]) -> float:
        """The degrees of freedom behind these runs' estimated noise; zero if any was given."""
        objective = self.objective
        sensors = np.unique(np.concatenate([objective.problem.runs[i].sensors for i in runs]))
        at_least = self.errors.levels[sensors] <= objective.least_levels[sensors]
        if not objective.estimated[sensors].all() or at_least.any():
            return 0.0
        rows = np.flatnonzero(
            np.isin(objective.leaders[objective.sensors], objective.leaders[sensors])
        )
        taken = float(np.sum(self._axes[rows] ** 2)) + float(self._freed[rows].sum())
        return max(objective.observed[rows].sum() - taken, 1.0)

    def screening(
        self, inputs: Sequence[Node], places: dict[Place, float], runs: Sequence[int]
    ) -> Screening:
        """Of a term of these inputs that these runs share."""
        equations = list(dict.fromkeys(index for place in places for index in place.equations))
        shares = np.eye(len(self.objective.problem.states))[equations]
        return Screening(
            self.responses.table(inputs, runs),
            [("equation", index) for index in equations],
            lambda curves: self.visible(curves, shares, runs),
            self.left,
            places,
            [index for index, node in enumerate(inputs) if node == TIME],
        )


def places_in(objective: Objective, equations: Sequence[int]) -> dict[Place, float]:
    """Each of these equations and each pair of them, with its prior probability.

    In a large system, two equations can share a term only if one has the other's state.
    """
    problem = objective.problem
    places = places_among(equations, _conserved_sums(problem, objective))
    if len(equations) <= _LARGE:
        return places
    held = [{jet.data[0] for jet in nodes_of([s.residual], "jet")} for s in problem.states]
    kept = {
        place: chance
        for place, chance in places.items()
        if any(set(place.equations) <= held[index] for index in place.equations)
    }
    return {place: chance / sum(kept.values()) for place, chance in kept.items()}


def _conserved_sums(problem: Problem, objective: Objective) -> Array:
    """Rows of weights under which the terms without a derivative cancel, for any parameters."""
    count, rng = len(problem.states), np.random.default_rng(0)
    if count == 1:
        return np.zeros((0, 1))
    rates = rewritten(
        problem.evaluated([state.residual for state in problem.states]),
        lambda node, _: ZERO if node.op == "jet" and any(node.data[1]) else None,
    )
    run, points, variables = problem.runs[0], 4 * count + 8, objective.integrator.system.variables

    def varied(sizes: Array) -> Array:
        return sizes * rng.uniform(0.5, 1.5, (points, len(sizes)))

    states = dict(zip((x.data for x in variables), varied(objective.sizes.variables).T))
    leaves = Leaves(
        rng.uniform(run.start, run.end, (points, 1)),
        lambda *which: states[which],
        varied(objective.sizes.parameters),
        varied(np.array([abs(log.values).max() or 1.0 for log in run.inputs])),
    )
    found = program(tuple(rates))(leaves)
    return cancelling(np.column_stack([np.broadcast_to(column, points) for column in found]))
