"""The linearised problem for a Jacobian that is sparse, but for a dense border of columns."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._types import SparseMatrix
from .arrays import Array
from .banded import Band
from .elimination import Elimination, eliminated
from .grid import Grid
from .jacobian import Jacobian, Tile
from .linear import Linearised

_SAMPLE = 1500  # rows
_PROBES = 24  # random vectors that estimate a trace; smaller blocks are summed exactly


@dataclass(frozen=True)
class BorderedJacobian:
    """The leading columns are sparse, with `entries` where `band` says. `tiles` hold the others.

    A change of 1 / `unit` in one of the leading unknowns is as large as the solution.
    Directions of a wide border that are weaker than `negligible` times the first may be left out.
    """

    band: Band | Grid
    entries: Array
    tiles: list[Tile]
    shape: tuple[int, int]
    unit: float
    negligible: float = 1e-7

    @cached_property
    def sparse(self) -> SparseMatrix:
        return sparse.csr_array(
            (self.entries, (self.band.rows, self.band.columns)), self.band.shape
        )

    def dot(self, z: Array) -> Array:
        """J z, for a vector or a matrix z."""
        return self.sparse @ z[: self.band.shape[1]] + Jacobian(self.tiles, self.shape).dot(z)


class Bordered(Linearised):
    """Eliminates the sparse unknowns, and solves for the border by its Schur complement.

    The last `kept` unknowns stay as they are. The rest of the border holds the weights of
    networks, of which the residuals see few combinations. Damping acts `stiffness` times as
    strongly on the sparse unknowns.
    """

    def __init__(self, jacobian: BorderedJacobian, kept: int, stiffness: float) -> None:
        self.jacobian, self._stiffness = jacobian, stiffness
        band, entries = jacobian.band, jacobian.entries / jacobian.unit
        self._count = band.shape[1]
        factors = [factor for tile in jacobian.tiles for factor in (tile.left, tile.right)]
        if not all(np.isfinite(array).all() for array in (entries, *factors)):
            raise FloatingPointError("the derivatives of the residuals are not finite")
        self._norms = np.maximum(np.sqrt(np.bincount(band.rows, entries**2, band.shape[0])), 1.0)
        self._entries = entries / self._norms[band.rows]
        end = jacobian.shape[1] - kept
        weights = [tile for tile in jacobian.tiles if tile.columns.start < end]
        seen = row_space(_some_rows(weights, self._count, end), jacobian.negligible)
        self._axes = linalg.block_diag(seen, np.eye(kept))
        self._border = np.zeros((band.shape[0], self._axes.shape[1]))
        for tile in jacobian.tiles:
            axes = self._axes[tile.columns.start - self._count : tile.columns.stop - self._count]
            for start in range(0, len(tile.left), _SAMPLE):
                chunk = slice(start, start + _SAMPLE)
                self._border[tile.rows][chunk] += tile.dense(chunk) @ axes
        self._border /= self._norms[:, None]
        self._latest: tuple[float, Elimination] | None = None
        self._leverages: dict[tuple[int, int], float] = {}

    def _eliminated(self, damping: float) -> Elimination:
        if (latest := self._latest) is None or latest[0] != damping:
            self._latest = latest = None  # frees the last factors before the next are made
            precision = (1 + self._stiffness * damping) / self.jacobian.unit**2
            parts = self.jacobian.band, self._entries, self._border, self._norms
            self._latest = latest = damping, eliminated(*parts, precision, damping)
        return latest[1]

    def _pulls(self, p: Array) -> tuple[Array, Array]:
        """The prior's pull on the sparse unknowns, and along the border's axes."""
        return p[: self._count] / self.jacobian.unit, self._axes.T @ p[self._count :]

    def _whole(self, sparse: Array, along: Array, p: Array, damping: float) -> Array:
        """A step in z, with what the prior alone does to the weights that no residual sees."""
        border, own = self._axes @ along, p[self._count :]
        if self._axes.shape[0] > self._axes.shape[1]:  # else it is rounding, which may outweigh all
            border -= (own - self._axes @ (self._axes.T @ own)) / (1 + damping)
        return np.vstack([sparse / self.jacobian.unit, border])

    def step(self, r: Array, p: Array, damping: float = 0.0) -> Array:
        if r.ndim == 1:
            return self.step(r[:, None], p[:, None], damping)[:, 0]
        return self._whole(*self._eliminated(damping).step(r, *self._pulls(p)), p, damping)

    def move(self, r: Array, p: Array, damping: float = 0.0) -> tuple[Array, Array]:
        if r.ndim == 1:
            step, left = self.move(r[:, None], p[:, None], damping)
            return step[:, 0], left[:, 0]
        sparse, along, left = self._eliminated(damping).move(r, *self._pulls(p))
        return self._whole(sparse, along, p, damping), left

    def log_determinants(self) -> tuple[float, float]:
        found = self._eliminated(0.0)
        sparse = found.log_determinant + 2 * self._count * np.log(self.jacobian.unit)
        return float(sparse), float(2 * np.log(abs(found.root.diagonal())).sum())

    def weight_covariance(self, indices: Array) -> Array:
        root, axes = self._eliminated(0.0).root, self._axes[indices - self._count]
        spread = linalg.solve_triangular(root, axes.T, trans="T") if len(root) else axes.T
        return spread.T @ spread + (np.eye(len(indices)) - axes @ axes.T)

    def relative(self, step: Array) -> float:
        return float(abs(step[: self._count]).max() * self.jacobian.unit)

    def leaning(self, step: Array, damping: float) -> float:
        along = self._axes.T @ step[self._count :, None]
        return float(abs(self._eliminated(damping).response(along)).max())

    def weighted(self, steps: Array, damping: float) -> Array:
        sparse = np.sqrt(1 + self._stiffness * damping) * steps[: self._count]
        return np.vstack([sparse, np.sqrt(1 + damping) * steps[self._count :]])

    @cached_property
    def _determined(self) -> Array:
        root = self._eliminated(0.0).root
        spread = (
            linalg.solve_triangular(root, self._axes.T, trans="T")
            if len(root)
            else 0 * self._axes.T
        )
        return np.sum(self._axes**2, axis=1) - np.sum(spread**2, axis=0)

    def determined(self, chosen: Array) -> float:
        return float(self._determined[chosen[self._count :]].sum())

    def leverage(self, spans: Collection[slice]) -> float:
        return sum(self._leverage(span) for span in spans)

    def _leverage(self, span: slice) -> float:
        key, size = (span.start, span.stop), span.stop - span.start
        if key not in self._leverages:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / np.sqrt(_PROBES)
            probes = np.eye(size) if size <= 2 * _PROBES else signs
            r = np.zeros((self.jacobian.shape[0], probes.shape[1]))
            r[span] = probes
            pulls = (np.zeros((n, r.shape[1])) for n in (self._count, self._axes.shape[1]))
            self._leverages[key] = size - self._eliminated(0.0).unexplained(r, *pulls)
        return self._leverages[key]


def _some_rows(tiles: list[Tile], start: int, end: int) -> Array:
    """Enough of the rows of these columns to span them all: nearby points have like rows."""
    blocks: dict[int, Array] = {}
    for tile in tiles:
        count = len(tile.left)
        rows = np.arange(count)
        if count > _SAMPLE:  # both ends, and one at random in each stratum
            strata = np.arange(_SAMPLE) + np.random.default_rng(0).random(_SAMPLE)
            rows = rows[np.r_[0, strata * count / _SAMPLE, count - 1].astype(int)]
        dense = blocks.setdefault(tile.rows.start, np.zeros((len(rows), end - start)))
        columns = dense[:, tile.columns.start - start : tile.columns.stop - start]
        columns[:] = tile.dense(rows)[:, : columns.shape[1]]
    return np.vstack([np.zeros((0, end - start)), *blocks.values()])


def row_space(matrix: Array, negligible: float) -> Array:
    """Orthonormal columns that span the rows of a matrix, found from random mixtures of them."""
    norms = np.linalg.norm(matrix, axis=1)
    used = np.flatnonzero(norms)
    if not len(used):
        return np.zeros((matrix.shape[1], 0))
    rows = matrix[used] / norms[used, None]
    rng, count = np.random.default_rng(0), 48
    mixtures = np.zeros((0, rows.shape[1]))
    while 2 * count < min(rows.shape):
        mixtures = np.vstack(
            [mixtures, rng.standard_normal((count - len(mixtures), len(rows))) @ rows]
        )
        axes, triangle = np.linalg.qr(mixtures.T)
        strengths = abs(triangle.diagonal())
        if strengths[-8:].max() < negligible * strengths.max():
            return axes[:, : np.flatnonzero(strengths > negligible * strengths.max())[-1] + 8]
        count += count // 2
    return np.linalg.qr(rows.T)[0] if len(rows) < rows.shape[1] else np.eye(rows.shape[1])
