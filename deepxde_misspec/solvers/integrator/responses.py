"""How the predictions would respond to any small term in an equation, from one solution.

Between two stops a term is taken for the straight line through its values at Gauss's two nodes.
The exact responses to such lines follow from the sensitivities to a constant and a ramp in each
equation. The transition matrices carry them on, and a filter's gain takes its share of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...expression.derivatives import partial_derivatives
from ...expression.graph import Node
from ...linalg.arrays import Array
from ...problem.first_order import evaluated
from ...problem.value import TIME, Log, Problem, Run, Unknown, parameter
from .solver import Forcing, Integrator
from .windows import Windows

_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # of Gauss's rule
_INTERVALS = 120  # in all runs together, at least; each run has a tenth of that


@dataclass(frozen=True)
class _Chain:
    """One run, as intervals that each end at a stop."""

    transitions: Array  # (intervals, variables, variables)
    impulses: Array  # (intervals, variables, equations, 2), for a term that is 1 at one node
    rows: Array  # the stop of each measurement
    gradients: Array  # (measurements, variables), of the readings
    gains: Array | None  # likewise, of the filter


class Responses:
    """For each run's parameters. Raises FloatingPointError if there is none."""

    def __init__(
        self,
        problem: Problem,
        by_run: Array,
        scales: Array,
        tolerance: float,
        forcing: Forcing | None,
    ) -> None:
        self._equations, self._windows = len(problem.states), Windows.of(problem)
        self.problem = problem = self._windows.problem if self._windows else problem
        self._values = by_run
        self._integrator = _probed(problem, scales, self._equations)
        self._chains: list[_Chain] = []
        self.times: list[Array] = []  # of each run's nodes
        self._variables: list[Array] = []
        for run, value, rows in zip(problem.runs, self._values, self._integrator.rows):
            count = len(self._integrator.system.variables)
            # Without forces the filter changes nothing, and still keeps the transition matrices.
            filtered = forcing or Forcing(np.zeros(count), np.ones(rows.stop))
            self._add(run, value, tolerance, replace(filtered, levels=filtered.levels[rows]))

    def _add(self, run: Run, values: Array, tolerance: float, forcing: Forcing) -> None:
        count = max(_INTERVALS // len(self.problem.runs), _INTERVALS // 10)
        edges = np.unique(np.r_[run.start, run.times])
        pieces = np.ceil(np.diff(edges) / (run.end - run.start or 1.0) * count - 0.2).clip(1)
        edges = np.r_[
            np.interp(np.arange(pieces.sum()), np.r_[0, np.cumsum(pieces)], edges), run.end
        ]
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        probed = self._integrator.problem.runs[len(self._chains)]
        probes = np.r_[values, np.zeros(2 * self._equations)]
        asked = np.r_[nodes.ravel(), edges]
        path = self._integrator.path(probed, probes, asked, tolerance, forcing=forcing)
        if path.failed < np.inf:
            raise FloatingPointError("the equations have no solution over the whole record")
        # Measurements stand before the other stops of their time, so an edge is the last of them.
        at_nodes, at_edges = path.asked[: nodes.size].reshape(-1, 2), path.asked[nodes.size :]
        arrivals = at_nodes[:, 1] + 1
        steps = path.transitions[:, 0]
        transitions = steps[arrivals] @ steps[at_nodes[:, 1]] @ steps[at_nodes[:, 0]]
        slopes = path.slopes[..., len(values) :]
        gained = slopes[arrivals, 0] - transitions @ slopes[at_edges[:-1], 1]
        level, ramp = gained[..., : self._equations], gained[..., self._equations :]
        first, width = (a[:, None, None] for a in (nodes[:, 0] - run.start, np.diff(nodes)[:, 0]))
        later = (ramp - first * level) / width
        measured = np.setdiff1d(np.arange(len(steps)), path.asked)
        gradients = self._gradients(run, values, path.values[measured, 0])
        gains = None
        if forcing.forces.any():
            gains = np.einsum("mij,mj->mi", path.covariances[measured, 0], gradients)
            gains /= (np.sum(gains * gradients, axis=1) + forcing.levels**2)[:, None]
        impulses = np.stack([level - later, later], axis=3)
        rows = np.searchsorted(edges, run.times)
        self._chains.append(_Chain(transitions, impulses, rows, gradients, gains))
        self.times.append(nodes.ravel())
        self._variables.append(path.values[at_nodes.ravel(), 1])

    def _gradients(self, run: Run, values: Array, variables: Array) -> Array:
        system = self._integrator.system
        used, which = np.unique(run.sensors, return_inverse=True)
        readings = system.in_variables([self.problem.readings[index] for index in used])
        slopes = [s for slopes in partial_derivatives(readings, system.variables) for s in slopes]
        table = evaluated(self.problem, slopes, run, run.times, variables[None], values[None])[0]
        table = table.reshape(len(which), len(system.variables), len(used))
        return np.nan_to_num(table[np.arange(len(which)), :, which], posinf=0, neginf=0)

    def table(self, columns: Sequence[Node], runs: Sequence[int]) -> Array:
        """Some expressions, with a row for each node of these runs."""
        parts = [
            evaluated(
                self.problem,
                columns,
                self.problem.runs[i],
                self.times[i],
                self._variables[i][None],
                self._values[[i]],
            )[0]
            for i in runs
        ]
        return np.nan_to_num(np.vstack(parts), posinf=0, neginf=0)

    def effects(self, curves: Array, shares: Array, runs: Sequence[int]) -> Array:
        """(measurements, places · curves), for terms that are added to the residuals of some runs.

        `curves` has the rows of `table`. Each row of `shares` has a factor for each equation.
        """
        found, offset = np.zeros((self._integrator.rows[-1].stop, len(shares) * len(curves.T))), 0
        for index in runs:
            chain, of_run = self._chains[index], found[self._integrator.rows[index]]
            terms = curves[offset : offset + len(self.times[index])].reshape(-1, 2, len(curves.T))
            impulses = np.einsum("kiea,pe->kipa", chain.impulses, shares)
            offset += len(self.times[index])
            changes, stop = np.zeros((chain.gradients.shape[1], found.shape[1])), 0
            for row, end in enumerate(chain.rows.tolist()):
                for k in range(stop, end):
                    changes = chain.transitions[k] @ changes
                    changes += (impulses[k] @ terms[k]).reshape(changes.shape)
                of_run[row], stop = chain.gradients[row] @ changes, end
                if chain.gains is not None:
                    changes -= np.outer(chain.gains[row], of_run[row])
        return self._windows(found) if self._windows else found


def _probed(problem: Problem, scales: Array, equations: int) -> Integrator:
    """With a constant and a ramp in each equation, whose factors follow the parameters."""
    first, states = len(problem.parameters), list(problem.states)
    problem, start = problem.with_input(
        "start", [Log(np.zeros(1), np.array([run.start])) for run in problem.runs]
    )
    for i in range(equations):
        probe = parameter(first + i) + parameter(first + equations + i) * (TIME - start)
        states[i] = replace(states[i], residual=states[i].residual + probe)
    parameters = (*problem.parameters, *[Unknown("probe")] * (2 * equations))
    return Integrator(
        replace(problem, states=tuple(states), parameters=parameters),
        np.r_[scales, np.full(2 * equations, 1e-100)],  # so small that they cost no steps
    )
