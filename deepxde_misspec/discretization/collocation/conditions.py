"""Which conditions hold on which faces of a box, and what they leave free."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...linalg.arrays import Array
from .code import SplineCode
from .mesh import Form, Mesh
from .refusal import NoSpline

Face = tuple[int, int]  # an axis, and 0 for its lower end or 1 for its upper
_WHOLE = 0.99  # a face counts as covered from this share on
_SWITCHES = 12  # that a mesh follows for one condition on one face
_PROBES = {1: 1, 2: 400, 3: 40}  # along each axis of a face, by the number of axes


@dataclass(frozen=True)
class Placement:
    """Where a condition holds. If `constrained`, it is one of those that make the scheme square."""

    faces: tuple[Face, ...]
    component: int
    constrained: bool


@dataclass(frozen=True)
class Opening:
    """A function on a face that no condition gives: a component, or its normal derivative."""

    component: int
    face: Face
    normal: int


class Faces:
    """Sorts a problem's conditions. One that has no placement keeps the user's own points.

    `touched(index)` gives the highest order of derivative that a condition takes of each
    component, with shape (components, axes) and -1 where it takes none.
    """

    def __init__(self, code: SplineCode, form: Form, touched: Callable[[int], Array]) -> None:
        self.code, self.conditions, self.form = code, code.problem.conditions, form
        # A point this near an end passes DeepXDE's test for it, whatever face it lies on.
        self._margin = np.minimum(code.problem.domain.tolerance, (form.high - form.low) / 4)
        self.placements: dict[int, Placement] = {}
        # For each axis, where along it a condition begins or ends within a face.
        self.switches: list[list[float]] = [[] for _ in form.low]
        # (components, axes, sides): how many conditions hold there, counted by their share.
        self._given = np.zeros((*form.orders.shape, 2))
        self._taken: dict[tuple[int, Face], list[int]] = {}
        shares = {index: self._shares(index) for index in range(len(self.conditions))}
        # Initial conditions come first: any condition beyond the order is treated as data.
        for index in sorted(shares, key=lambda i: not any(side == 0 for _, side in shares[i])):
            if shares[index]:
                self._place(index, shares[index], touched(index))

    def points(self, index: int, mesh: Mesh) -> Array:
        """Where a condition is enforced on a mesh, in the order that its `error` expects."""
        placement, condition = self.placements.get(index), self.conditions[index]
        if placement is None or condition.measured:
            return condition.batch
        grids = [
            mesh.grid(self._extra(placement.component, face[0]), face)[0]
            for face in placement.faces
        ]
        if not len(points := self.code.chosen(index, np.vstack(grids))):
            raise NoSpline(f"{condition.name} holds on too small a part of a face")
        return points

    def openings(self) -> list[Opening]:
        """The functions that need a prior. In 1-D the openings are numbers, and need none."""
        found = []
        for (component, axis), order in np.ndenumerate(self.form.orders):
            closed = self._given[component, axis] + self.form.pinned[axis]
            if len(self.form.low) == 1 or self.form.smooth[component]:
                continue
            if closed.sum() > order - (1 - _WHOLE):
                continue
            counts = (order, 0) if self.form.radau[axis] else ((order + 1) // 2,) * 2
            for side, count in enumerate(counts):
                taken = self._taken.get((component, (axis, side)), [])
                left = sorted(range(count), key=lambda normal: normal in taken)
                left = left[: max(count - int(closed[side] + 1 - _WHOLE), 0)]
                found += [Opening(component, (axis, side), normal) for normal in left]
        return found

    def _extra(self, component: int, axis: int) -> Array:
        """The points that a face has beyond the equation's. A later axis owns the corners."""
        orders = self.form.orders[component]
        closed = np.round(self._given[component].sum(axis=1)).astype(int)
        counts = np.maximum(orders - closed * (np.arange(len(orders)) > axis), 0)
        upper = np.where(self.form.radau, 0, counts // 2)
        return np.column_stack([counts - upper, upper])

    def _shares(self, index: int) -> dict[Face, float]:
        """The share of each face that a condition covers; nothing if it also holds elsewhere."""
        condition, form = self.conditions[index], self.form
        stated = condition.batch
        near = 2e-5 * np.maximum(
            form.high - form.low, np.maximum(abs(form.low), abs(form.high)) / 10
        )
        near = near if condition.measured else np.maximum(near, self._margin)
        on = np.stack([abs(stated - form.low) <= near, abs(stated - form.high) <= near], axis=2)
        if not on.any(axis=(1, 2)).all() or condition.kind == "interface":
            return {}
        if condition.measured:  # in 1-D, an exact value at an end is a condition like any
            exact = condition.noise is None
            ends = exact and len(form.low) == 1 and condition.kind != "source"
            sides = on[:, 0].sum(axis=0)
            return {(0, s): 1.0 for s in (0, 1) if sides[s]} if ends and sides.max() == 1 else {}
        shares: dict[Face, float] = {}
        for face in itertools.product(range(len(form.low)), (0, 1)):
            if condition.kind == "periodic" and (face[0] != condition.axis or shares):
                continue
            if share := self._share(index, face):
                shares[face] = share
        placed = np.any([on[:, axis, side] for axis, side in shares], axis=0)
        if shares and not condition.paired and not np.all(placed):
            raise NoSpline(f"{condition.name} holds on too small a part of a face")
        return shares

    def _share(self, index: int, face: Face) -> float:
        """The share of one face that a condition covers. Notes where it begins and ends."""
        form, count = self.form, _PROBES[len(self.form.low)]
        low, high = form.low + self._margin, form.high - self._margin
        axes = list(low[:, None] + np.outer(high - low, np.arange(0.5, count) / count))
        axes[face[0]] = np.array([(form.low, form.high)[face[1]][face[0]]])
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        holds = self._holds(index, grid.reshape(-1, len(axes))).reshape(grid.shape[:-1])
        for axis in range(len(axes)):
            changes = np.argwhere(np.diff(holds, axis=axis))
            for change in changes[np.unique(changes[:, axis], return_index=True)[1]][:_SWITCHES]:
                ends = [
                    grid[tuple(change)],
                    grid[tuple(change + np.eye(len(axes), dtype=int)[axis])],
                ]
                for _ in range(20):
                    middle = (ends[0] + ends[1]) / 2
                    ends[int(self._holds(index, middle[None])[0] != holds[tuple(change)])] = middle
                self.switches[axis].append(float(middle[axis]))
        return float(holds.mean())

    def _holds(self, index: int, points: Array) -> Array:
        points = points.astype(self.code.layout.real)
        chosen = self.code.chosen(index, points)
        chosen = chosen[: len(chosen) // 2] if self.conditions[index].paired else chosen
        kept = {point.tobytes() for point in chosen}
        return np.array([point.tobytes() in kept for point in points])

    def _place(self, index: int, shares: dict[Face, float], touched: Array) -> None:
        """Count a condition for the first of its components that still lacks one there."""
        wanted = np.zeros(self._given.shape[1:])
        for face, share in shares.items():
            wanted[face] = share
        axes = wanted.any(axis=1)
        candidates = np.argsort(-touched[:, axes].max(axis=1), kind="stable")
        candidates = candidates[touched[candidates].max(axis=1) >= 0].tolist()
        for component in candidates:
            total = (self._given[component] + self.form.pinned + wanted).sum(axis=1)
            fits = np.all(total[axes] <= self.form.orders[component, axes] + 1 - _WHOLE)
            if fits and not self.form.smooth[component]:
                self._given[component] += wanted
                for face in shares:
                    self._taken.setdefault((component, face), []).append(
                        touched[component, face[0]]
                    )
                self.placements[index] = Placement(tuple(shares), component, True)
                return
        self.placements[index] = Placement(tuple(shares), next(iter(candidates), 0), False)
