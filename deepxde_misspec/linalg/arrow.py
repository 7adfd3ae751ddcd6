"""The linearised problem of several runs that share a few unknowns, at a cost linear in them.

Each run eliminates its own unknowns by its own solver. A Schur complement gives the shared ones.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .arrays import Array
from .bordered import row_space
from .elimination import root_of
from .jacobian import Tile
from .linear import Linearised


@dataclass(frozen=True)
class Strip:
    """One run's rows. Its Jacobian is zero in the shared columns, which `border` holds."""

    jacobian: Any
    border: Array
    rows: slice
    columns: Array  # where each of its columns stands among all
    own: Array  # a mask of those that are not shared

    def spans(self, spans: Collection[slice]) -> list[slice]:
        """Those of some spans of all rows that are ours, counted from our first row."""
        start, stop = self.rows.start, self.rows.stop
        return [slice(s.start - start, s.stop - start) for s in spans if start <= s.start < stop]


@dataclass(frozen=True)
class ArrowJacobian:
    """`tiles` repeat all that the strips hold in tiles and borders, in the places of the whole."""

    strips: list[Strip]
    shared: Array
    tiles: list[Tile]
    shape: tuple[int, int]

    def dot(self, z: Array) -> Array:
        """J z, for a vector or a matrix z."""
        shared = z[self.shared]
        return np.concatenate(
            [s.jacobian.dot(z[s.columns]) + s.border @ shared for s in self.strips]
        )

    def of_rows(self, spans: Collection[slice]) -> "ArrowJacobian":
        """The Jacobian with all other rows set to zero."""
        kept = _mask(spans, self.shape[0])[:, None]
        strips = [
            replace(s, jacobian=s.jacobian.of_rows(s.spans(spans)), border=s.border * kept[s.rows])
            for s in self.strips
        ]
        return replace(self, strips=strips, tiles=[t for t in self.tiles if kept[t.rows.start]])


class Arrow(Linearised):
    """The last `kept` shared unknowns stay as they are. The others are weights of networks."""

    def __init__(self, jacobian: ArrowJacobian, parts: list[Linearised], kept: int) -> None:
        self.jacobian, self._parts = jacobian, parts
        if not all(np.isfinite(strip.border).all() for strip in jacobian.strips):
            raise FloatingPointError("the derivatives of the residuals are not finite")
        weights = np.vstack([s.border[:, : len(jacobian.shared) - kept] for s in jacobian.strips])
        negligible = min(getattr(s.jacobian, "negligible", 1e-9) for s in jacobian.strips)
        self._axes = linalg.block_diag(row_space(weights, negligible), np.eye(kept))
        self._border = np.vstack([strip.border @ self._axes for strip in jacobian.strips])
        self._latest: tuple[float, Array, Array, Array] | None = None

    def _each(self) -> Iterator[tuple[Strip, Any]]:
        return zip(self.jacobian.strips, self._parts)

    def _alone(self, r: Array, p: Array, damping: float) -> tuple[Array, Array]:
        """`move`, with the shared unknowns fixed."""
        step, left = np.zeros_like(p), np.zeros_like(r)
        for strip, part in self._each():
            prior = p[strip.columns] * strip.own[:, None]
            if prior.any() or r[strip.rows].any():
                step[strip.columns], left[strip.rows] = part.move(r[strip.rows], prior, damping)
        return step, left

    def _factors(self, damping: float) -> tuple[Array, Array, Array]:
        """How the runs follow each shared direction, what they leave, and the complement's root."""
        if self._latest is None or self._latest[0] != damping:
            width = self._border.shape[1]
            steps, left = self._alone(
                self._border, np.zeros((self.jacobian.shape[1], width)), damping
            )
            squares = [part.weighted(steps[s.columns], damping)[s.own] for s, part in self._each()]
            root = root_of(np.vstack([*squares, left]), damping)
            steps[self.jacobian.shared] = self._axes
            self._latest = (damping, steps, left, root)
        return self._latest[1:]

    def move(self, r: Array, p: Array, damping: float = 0.0) -> tuple[Array, Array]:
        if r.ndim == 1:
            step, left = self.move(r[:, None], p[:, None], damping)
            return step[:, 0], left[:, 0]
        steps, lefts, root = self._factors(damping)
        step, left = self._alone(r, p, damping)
        shared = p[self.jacobian.shared]
        along = self._axes.T @ shared
        if self._axes.shape[0] > self._axes.shape[1]:
            step[self.jacobian.shared] = (self._axes @ along - shared) / (1 + damping)
        if not len(root):
            return step, left
        move = linalg.cho_solve((root, False), -self._border.T @ left - along, check_finite=False)
        return step + steps @ move, left + lefts @ move

    def log_determinants(self) -> tuple[float, float]:
        sparse, rest = np.sum([part.log_determinants() for part in self._parts], axis=0)
        return float(sparse), float(rest + 2 * np.log(abs(self._factors(0.0)[2].diagonal())).sum())

    def relative(self, step: Array) -> float:
        return max(part.relative(step[strip.columns]) for strip, part in self._each())

    def leaning(self, step: Array, damping: float) -> float:
        shared = self._factors(damping)[0] @ (self._axes.T @ step[self.jacobian.shared])
        by_strip = [part.leaning(step[strip.columns], damping) for strip, part in self._each()]
        return max(self.relative(shared), *by_strip)

    @cached_property
    def _spread(self) -> list[Array]:
        """What the shared unknowns add to A⁻¹ and to H, each as U in U Uᵀ."""
        *responses, root = self._factors(0.0)
        return [linalg.solve_triangular(root, a.T, "T").T if len(root) else a for a in responses]

    @cached_property
    def _strip_of(self) -> Array:
        """For each column, the index of the strip that owns it, or -1."""
        owners = np.full(self.jacobian.shape[1], -1)
        for index, strip in enumerate(self.jacobian.strips):
            owners[strip.columns[strip.own]] = index
        return owners

    def weight_covariance(self, indices: Array) -> Array:
        shared = self._spread[0][indices] @ self._spread[0][indices].T
        if (owner := self._strip_of[indices[0]]) < 0:
            axes = self._axes[np.searchsorted(self.jacobian.shared, indices)]
            return shared + (np.eye(len(indices)) - axes @ axes.T)
        within = np.flatnonzero(np.isin(self.jacobian.strips[owner].columns, indices))
        return shared + self._parts[owner].weight_covariance(within)

    def determined(self, chosen: Array) -> float:
        total = np.sum(self._axes[chosen[self.jacobian.shared]] ** 2)
        for index in set(self._strip_of[chosen].tolist()) - {-1}:
            strip = self.jacobian.strips[index]
            total += self._parts[index].determined(chosen[strip.columns] & strip.own)
        return float(total - np.sum(self._spread[0][chosen] ** 2))

    def leverage(self, spans: Collection[slice]) -> float:
        alone = sum(part.leverage(within) for s, part in self._each() if (within := s.spans(spans)))
        return float(alone + sum(np.sum(self._spread[1][span] ** 2) for span in spans))

    @property
    def freedom(self) -> float:
        """As for `Dense`, which the runs must be."""
        return sum(part.freedom for _, part in self._each()) + float(np.sum(self._spread[1] ** 2))

    def coupling(self, spans: Collection[slice]) -> float:
        """As for `Dense`, which the runs must be."""
        alone = sum(part.coupling(within) for s, part in self._each() if (within := s.spans(spans)))
        inside = self._spread[1] * _mask(spans, self.jacobian.shape[0])[:, None]
        outside = self._spread[1] - inside
        left = self._alone(outside, 0 * self._spread[0], 0.0)[1]
        across = np.sum((inside.T @ inside) * (outside.T @ outside))
        return float(alone - 2 * np.sum(inside * left) + across)


def _mask(spans: Collection[slice], size: int) -> Array:
    mask = np.zeros(size, bool)
    for span in spans:
        mask[span] = True
    return mask
