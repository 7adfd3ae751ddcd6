"""Solve an initial value problem cell by cell, for several vectors of values at once.

Newton's method on the whole span needs a good start, which a long or chaotic forecast lacks. Each
cell is a step of Radau's collocation, and so suits stiff problems. Its length keeps the
polynomial's highest Legendre term small.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, legendre
from scipy.sparse.linalg import splu

from ...linalg.arrays import Array
from ...linalg.bsplines import by_rows, nodes, subdivided
from .jets import inputs_at
from .mesh import Mesh
from .spline import Collocation

_NODES = 7  # of collocation in a cell, which set the order of the step
TOLERANCE = 1e-5  # of the highest term, against the range of the solution so far
_SOLVED = 1e-4  # a Newton step of this size leaves an error far below that
_NEWTON_STEPS = 7  # after which the step is shortened
_SHORTEST = 1e-10  # cell, against the span
# A solution blows up if it is this many times its usual size while the cells are this short.
_HUGE, _SHORT = 1e3, 1e-4
_MOST_CELLS = 50_000  # so that a solution that rings or blows up ends
# At a pole that attracts it, a solution hops to and fro in tiny cells for ever. No transient takes
# this many tries in a row at a pace that would need more than the most.
_CRAWL = 500


@dataclass(frozen=True)
class Stepped:
    mesh: Mesh
    coefficients: Array  # a row for each vector; NaN beyond where the last of them failed
    reached: Array  # the time at which each failed, or infinity


@dataclass(frozen=True)
class Forces:
    """Random forces that are constant between `edges`. They are taken from the residuals."""

    edges: Array
    values: Array  # (vectors, cells, equations)

    def at(self, t: Any, vectors: Array) -> Array:
        """Of the vectors with these indices, at one time or each at its own."""
        return self.values[vectors, np.searchsorted(self.edges[1:-1], t), :, None]


def can_step(space: Collocation) -> bool:
    """Whether the problem is in 1-D, and has all its conditions at the start."""
    form, conditions = space.mesh.form, [b for b in space.blocks if b.equation is None]
    if len(form.low) > 1 or form.smooth.any() or space.problem.transform or space.softens:
        return False
    given = all(
        block.constrained
        and len(block.sources) == 1
        and np.all(block.points < space.collocation[0])
        for block in conditions
    )
    complete = sum(block.size for block in conditions) == form.orders.sum()
    return given and complete and not _batches(space)[-1][1].fixed


def stepped(
    space: Collocation, values: Array, sizes: Array, forces: Forces | None = None
) -> Stepped:
    """For rows of the values other than coefficients, which may differ if it is `on_arrays`.

    `sizes` are the usual ones of the outputs. The cells also end at the breaks of the space.
    """
    cell, breaks = _Cell(space), space.mesh.breaks[0]
    if forces is not None:
        apart = abs(forces.edges[:, None] - breaks[[0, -1]]).min(axis=1) > 1e-9 * np.ptp(breaks)
        breaks = np.union1d(breaks, forces.edges[apart])
        breaks = breaks[np.r_[np.diff(breaks) > 1e-8 * np.ptp(breaks), True]]
    state, span = _initial_states(space, values), np.ptp(breaks)
    start = abs(state[:, :, 0])
    floor = np.where(start > 0, np.minimum(1e-3 * start, 1e-3 * sizes), 1e-3 * sizes)
    low, high, highest = state[:, :, 0].copy(), state[:, :, 0].copy(), np.zeros(start.shape)
    reached, length = np.where(np.isfinite(state).all(axis=(1, 2)), np.inf, breaks[0]), span
    ends, samples, slowest, foreseen = [breaks[0]], [], list[int](), False
    shortest = max(_SHORTEST * span, 8 * space.epsilon * abs(breaks).max())
    while ends[-1] < breaks[-1] and (live := np.isinf(reached)).any():
        left = breaks[np.searchsorted(breaks, ends[-1], "right")] - (t := ends[-1])
        step = left / np.ceil(left / length - 1e-9)
        scale = np.maximum(np.maximum(high - low, floor), 1e-3 * np.maximum(high, -low))[live]
        force = 0.0 if forces is None else forces.at(t + step / 2, np.flatnonzero(live))
        with np.errstate(all="ignore"):
            jets, error = cell.solved(
                values[live], state[live], highest[live], t, step, scale, force
            )
        slowest.append(np.flatnonzero(live)[error.argmax()])
        if (failing := ~(error <= 1)).any() and step > shortest and len(ends) < _MOST_CELLS:
            length = step * np.clip(0.8 * error.max() ** (-1 / _NODES), 0.2, 0.7)
            continue
        u = jets[:, :, 0, _NODES + 1 :]
        usual = np.maximum(start, sizes)[live]
        failing |= (step < _SHORT * span) & (abs(u).max(axis=2) > _HUGE * usual).any(axis=1)
        if step * _MOST_CELLS > span or step == left:
            slowest.clear()
        elif len(slowest) > _CRAWL:
            failing |= np.bincount(slowest, minlength=len(live))[live] > _CRAWL / 10
            slowest.clear()
        reached[np.flatnonzero(live)[failing]] = t
        if failing.any() and not foreseen and np.sum(~failing) > 1:
            others, foreseen = np.flatnonzero(live)[~failing], True
            start_of = (
                array[others] for array in (values, state, highest, np.maximum(start, sizes))
            )
            remaining = forces and replace(forces, values=forces.values[others])
            times = _failure_times(cell, breaks, t, shortest, remaining, scale[~failing], *start_of)
            times[times.argmax()] = np.inf  # the one that lasts longest is followed to its end
            reached[others], length = times, 1e3 * step
            continue
        if failing.all():
            break
        state[live], highest[live] = jets[..., _NODES], jets[:, cell.outputs, cell.orders, _NODES]
        low[live], high[live] = np.minimum(low[live], u.min(2)), np.maximum(high[live], u.max(2))
        samples.append(np.zeros((len(values), *u.shape[1:])))
        samples[-1][live] = np.where(failing[:, None, None], 0.0, u)
        ends.append(t + step if step < left else breaks[np.searchsorted(breaks, t, "right")])
        growth = np.clip(0.8 * max(error[~failing].max(), 1e-9) ** (-1 / _NODES), 0.8, 3.0)
        length = max(step * growth, length * (step == left))
    return _as_spline(space, cell, np.array(ends), samples, reached)


def _failure_times(
    cell: "_Cell",
    breaks: Array,
    start: float,
    shortest: float,
    forces: Forces | None,
    scale: Array,
    values: Array,
    state: Array,
    highest: Array,
    usual: Array,
) -> Array:
    """When each vector fails, or infinity. Each has cells of its own, so that none waits for
    another: on a common mesh, every blow-up would cost all vectors some hundred tiny cells.
    """
    span, count = np.ptp(breaks), len(values)
    t, length = np.full(count, start), np.full(count, _SHORT * span)
    failed, slow = np.full(count, np.inf), np.zeros(count, int)
    while len(live := np.flatnonzero(np.isinf(failed) & (t < breaks[-1]))):
        end = breaks[np.searchsorted(breaks, t[live], "right")]
        step = np.minimum(length[live], end - t[live])
        force = 0.0 if forces is None else forces.at(t[live] + step / 2, live)
        with np.errstate(all="ignore"):
            jets, error = cell.solved(
                values[live], state[live], highest[live], t[live], step, scale[live], force
            )
            growth = np.clip(0.8 * np.maximum(error, 1e-9) ** (-1 / _NODES), 0.2, 3.0)
        good, last = error <= 1, step == end - t[live]
        size = np.where(good[:, None], abs(jets[:, :, 0]).max(axis=2), 0.0)
        slow[live] = np.where((step * _MOST_CELLS < span) & ~last, slow[live] + 1, 0)
        # With a margin: a doubtful one is left to the common mesh.
        huge = (step < _SHORT * span / 10) & ~last & (size > _HUGE * usual[live]).any(axis=1)
        lost = huge | (~good & (step <= shortest)) | (slow[live] > _CRAWL)
        failed[live[lost]], moved = t[live[lost]], live[good]
        state[moved], highest[moved] = (
            jets[good][..., _NODES],
            jets[good][:, cell.outputs, cell.orders, _NODES],
        )
        scale[live] = np.maximum(scale[live], 1e-3 * size)
        t[moved] = np.where(last, end, t[live] + step)[good]
        length[live] = np.maximum(step * growth, length[live] * (good & last))
    return failed


def roughness(space: Collocation, coefficients: Array) -> float:
    """The largest highest term of a spline on the mesh of `stepped`, against its range."""
    breaks, largest = space.mesh.breaks[0], 0.0
    for (basis,), span in zip(space.mesh.bases, space.mesh.spans):
        of_output, degree = coefficients[span], basis.degree
        indices, weights = basis.at((breaks[1:] + breaks[:-1]) / 2, degree)
        term = np.sum(weights[-1] * of_output[indices], axis=1) * np.diff(breaks) ** degree
        size = max(np.ptp(of_output), 1e-3 * abs(of_output).max(), 1e-300)
        largest = max(largest, abs(term).max() * factorial(degree) / factorial(2 * degree) / size)
    return largest


class _Cell:
    """The unknowns are each output's highest derivative at the nodes."""

    def __init__(self, space: Collocation) -> None:
        self.code, self.graph = space.code, _batches(space)[-1][1]
        self.real = space.layout.real
        self.orders = space.mesh.form.orders[:, 0]
        self.outputs, self.levels = (
            np.arange(len(self.orders)),
            max(self.graph.order, *self.orders) + 1,
        )
        # The nodes, the cell's end, and Gauss's points, at which the solution is kept.
        gauss = (legendre.leggauss(_NODES + self.levels)[0] + 1) / 2
        self.times = np.r_[_radau(), 1.0, gauss]
        integrals = np.array(
            [
                [polynomial.integ(n, lbnd=0)(self.times) for polynomial in _lagrange()]
                for n in range(self.levels)
            ]
        )
        self._gaps = self.orders[:, None] - np.arange(
            self.levels
        )  # integrations to each derivative
        self._integrals = integrals[self._gaps].swapaxes(2, 3) * (self._gaps >= 0)[..., None, None]
        self._powers = np.maximum(np.arange(self.levels) - np.arange(self.levels)[:, None], 0)
        self._taylor = (
            np.triu(1 / np.vectorize(factorial)(self._powers)) * (self._gaps > 0)[:, None]
        )
        terms = np.linalg.inv(legendre.legvander(2 * gauss - 1, len(gauss) - 1))
        self._highest = np.array(
            [terms[[n, n - 1]] * [[1], [0.1]] for n in _NODES + self.orders - 1]
        )

    def solved(
        self,
        values: Array,
        state: Array,
        highest: Array,
        t: Any,
        step: Any,
        scale: Array,
        force: Any,
    ) -> tuple[Array, Array]:
        """The jets (vectors, outputs, derivatives, times), and each vector's error.

        The cell's start and length are numbers, or there is one for each vector.
        """
        t, step, count = np.reshape(t, (-1, 1)), np.reshape(step, (-1, 1)), len(state)
        lengths = step[..., None, None, None]
        by_unknowns = self._integrals * lengths ** self._gaps[..., None, None]
        taylor = self._taylor[..., None] * (lengths * self.times) ** self._powers[..., None]
        known = np.einsum("dci,dcqit->dcqt", state, taylor)
        points = (t + step * self.times[:_NODES]).astype(self.real)
        # Rounding must not put a point on the cell's edge, where an input may jump.
        points = np.minimum(points, np.nextafter((t + step).astype(self.real), self.real(-np.inf)))
        inputs = inputs_at(self.code, np.broadcast_to(points, (count, _NODES)).reshape(-1, 1))
        values = np.repeat(values, _NODES, axis=0) if np.ptp(values, axis=0).any() else values[0]
        unknowns, used = np.repeat(highest[..., None], _NODES, axis=2), self.graph.order + 1
        change = np.full(count, np.inf)
        for _ in range(_NEWTON_STEPS):
            jets = known + np.einsum("dcqtj,dcj->dcqt", by_unknowns, unknowns)
            table = jets[:, :, :used, :_NODES].transpose(0, 3, 2, 1).reshape(count * _NODES, -1)
            r = self.graph(values, table, inputs).reshape(-1, count, _NODES).swapaxes(0, 1) - force
            slopes = np.nan_to_num(
                self.graph.slopes(values, table, inputs).by_jets, posinf=0, neginf=0
            )
            slopes = slopes.reshape(-1, count, _NODES, used, len(self.orders))
            matrix = np.einsum("edtqc,dcqtj->detcj", slopes, by_unknowns[:, :, :used, :_NODES])
            move = _solutions(matrix.reshape(count, r[0].size, -1), r.reshape(count, -1))
            unknowns -= move.reshape(unknowns.shape)
            moved = np.einsum("dctj,dcj->dct", by_unknowns[:, :, 0], move.reshape(unknowns.shape))
            reach = np.maximum(scale, np.ptp(jets[:, :, 0] - moved, axis=2))
            change = (abs(moved).max(axis=2) / reach).max(axis=1)
            if not np.any(change > _SOLVED):
                break
        jets = known + np.einsum("dcqtj,dcj->dcqt", by_unknowns, unknowns)
        terms = abs(np.einsum("cnt,dct->dcn", self._highest, jets[:, :, 0, _NODES + 1 :]))
        error = (terms.max(axis=2) / reach).max(axis=1) / TOLERANCE
        return jets, np.where((change <= _SOLVED) & np.isfinite(error), error, np.inf)


def _solutions(matrices: Array, right: Array) -> Array:
    """NaN where a system is singular or not finite."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    if len(right) == 1:
        return np.nan * right
    return np.vstack([_solutions(a[None], b[None]) for a, b in zip(matrices, right)])


def _batches(space: Collocation) -> list[tuple[Array, Any]]:
    """The points and the graph of each condition's batch, and last those of the equations."""
    scheme = space.scheme
    conditions = [scheme.faces.points(i, space.mesh) for i in range(len(space.problem.conditions))]
    arranged = scheme.arranged(conditions, space.collocation[:4])
    return [(batch.points, scheme.graph(batch)) for batch in arranged.batches]


def _initial_states(space: Collocation, values: Array) -> Array:
    """The derivatives that meet the conditions: (vectors, outputs, derivatives), or NaN."""
    if len(values) > 1 and any(graph.reads_values for _, graph in _batches(space)[:-1]):
        return np.vstack([_initial_states(space, value[None]) for value in values])
    batches, orders = _batches(space), space.mesh.form.orders[:, 0]
    levels = max(*(graph.order for _, graph in batches), *orders) + 1
    free, state = np.arange(levels) < orders[:, None], np.zeros((len(orders), levels))
    state[free] = 1.0

    def errors(state: Array) -> Array:
        found = [np.zeros(0)]
        for points, graph in batches[:-1]:
            table = np.tile(state[:, : graph.order + 1].T.ravel(), (len(points), 1))
            found.append(graph(values[0], table, inputs_at(space.code, points)))
        return np.concatenate(found)

    for _ in range(20):
        r, steps = errors(state), 1e-3 * np.maximum(abs(state[free]), 1.0)
        shifted = np.tile(state, (len(steps), 1, 1))
        shifted[:, free] += np.diag(steps)
        slopes = np.reshape(
            [(errors(trial) - r) / h for trial, h in zip(shifted, steps)], (len(r),) * 2
        )
        move = _solutions(slopes.T[None], r[None])[0]
        state[free] -= move
        if not np.any(abs(move) > 1e-9 * abs(state[free]) + 1e-300):
            break
    state[free & (abs(state) < 1e-200)] = 0.0
    used = max(batches[-1][1].order, *orders) + 1
    return np.tile(state[:, :used], (len(values), 1, 1))


def _as_spline(
    space: Collocation, cell: _Cell, ends: Array, samples: list[Array], reached: Array
) -> Stepped:
    """The polynomials lie in the spline's space, so least squares gives them exactly."""
    form, short = replace(space.mesh.form, nodes=_NODES), ends[-1] < space.mesh.breaks[0][-1]
    breaks = np.r_[ends, space.mesh.breaks[0][-1]] if short else ends
    # The mesh needs two cells at least.
    mesh = Mesh(form, [breaks if len(breaks) > 2 else subdivided(breaks, 2)])
    coefficients = np.full((len(reached), mesh.size), np.nan)
    x = (ends[:-1, None] + np.diff(ends)[:, None] * cell.times[_NODES + 1 :]).ravel()
    for output, ((basis,), span) in enumerate(zip(mesh.bases, mesh.spans) if samples else ()):
        indices, weights = basis.at(x, 0)
        matrix = by_rows(indices, weights[0], indices.max() + 1)
        u = np.concatenate([sample[:, output] for sample in samples], axis=1)
        found = splu((matrix.T @ matrix).tocsc()).solve(matrix.T @ u.T)
        coefficients[:, span.start : span.start + len(found)] = found.T
    return Stepped(mesh, coefficients, reached)


@cache
def _radau() -> Array:
    return nodes(np.arange(3.0), _NODES, True, (0, 0))[0][:_NODES]


@cache
def _lagrange() -> list[Legendre]:
    return [Legendre.fit(_radau(), unit, _NODES - 1, [0, 1]) for unit in np.eye(_NODES)]
