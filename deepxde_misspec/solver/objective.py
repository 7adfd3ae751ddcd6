"""The one function behind every method: from whitened unknowns to noise-scaled residuals."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..problem.arguments import Array
from .evaluation import Evaluator
from .factors import Differentiator
from .jacobian import Jacobian
from .layout import Layout
from .machine import blas_threads, memory_limit
from .prior import Prior
from .residuals import Block, Residuals


class Problem:
    """A joint network at its present points, traced once. Threads may share it.

    `trusted` says that equations which have no learned term may be left to settle the solution.
    """

    def __init__(self, layout: Layout, trusted: bool = True) -> None:
        self.layout, self.joint, self.trusted = layout, layout.joint, trusted
        self.evaluator = Evaluator(self.layout)
        self.residuals = Residuals(self.layout)
        self.blocks = self.residuals.blocks
        self.epsilon = float(np.finfo(self.layout.dtype.as_numpy_dtype).eps)

    def linearised(self, about: Array) -> "Problem":
        """The same equations, with each network linear in its weights about these values."""
        return Problem(self.layout.linearised(about, self.joint.terms))

    def is_current(self) -> bool:
        """Whether a new trace of the user's code would give the residuals that this one gives."""
        if "graph" not in vars(self.residuals):
            return True
        values = self.layout.read()
        values += 0.01 * (abs(values) + 0.01)  # a weight at zero would hide what it multiplies
        fresh = Residuals(self.layout)
        return np.array_equal(fresh(values), self.residuals(values), equal_nan=True)

    @cached_property
    def differentiator(self) -> Differentiator:
        self._require_memory(self.gram_bytes)
        differentiator = Differentiator(self.residuals)
        self._require_memory(self.gram_bytes + 24 * differentiator.factor_entries)
        return differentiator

    @property
    def order(self) -> int:
        """The size of the linear system in each step."""
        return min(self.residuals.size, self.layout.free_size)

    @property
    def gram_bytes(self) -> int:
        """The Gram matrix, its factor, its inverse and one temporary."""
        return 4 * 8 * self.order**2

    @property
    def noisy(self) -> bool:
        """Whether any measurement has noise."""
        return any(block.measured and not block.exact for block in self.blocks)

    def threads(self) -> Any:
        """A context for a fit. On small matrices BLAS's threads only get in TensorFlow's way."""
        return blas_threads(1) if self.order < 700 else nullcontext()

    def _require_memory(self, needed: int) -> None:
        total = memory_limit()
        if needed > 0.8 * total:
            raise MemoryError(
                f"Fitting {self.layout.free_size:,} weights to {self.residuals.size:,} residuals "
                f"needs about {needed / 1e9:.1f} GB, and this machine has {total / 1e9:.1f} GB. "
                "Use a smaller net (a few thousand weights often do) or fewer points, or use "
                "`compile` and `train`."
            )


@dataclass(frozen=True)
class State:
    """A point z, with the prior and the weights of the residuals under which it was reached."""

    prior: Prior
    z: Array
    # For each block: the size of its terms in the user's units, and its noise if estimated.
    sizes: Array
    noise: Array
    # How closely the exact blocks are held, relative to their sizes.
    tolerance: float

    @property
    def values(self) -> Array:
        return self.prior.values(self.z)

    def sigma(self, blocks: list[Block]) -> Array:
        """The standard deviation by which each residual is divided."""
        sigma = []
        for block, size, estimate in zip(blocks, self.sizes, self.noise):
            own: Any = estimate if block.estimated else block.noise
            if block.exact:
                # An exact block counts by its mean square, so more points do not make it more
                # certain. Conditions are held ten times as closely as equations.
                own = self.tolerance * size * np.sqrt(max(block.size, 10) / 100)
                own *= 0.1 if block.equation is None else 1.0
            sigma.append(np.broadcast_to(own, block.size))
        return np.concatenate(sigma)


class Objective:
    """½|r(z) / sigma - shift|² + ½|z - anchor|², the negative log posterior.

    `shift` and `anchor` are zero but for a perturbed member of an ensemble. With `rows`, only
    that many leading residuals count.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        rows: int | None = None,
        shift: Any = 0.0,
        anchor: Any = 0.0,
    ) -> None:
        self.problem, self.prior = problem, state.prior
        self.rows = problem.residuals.size if rows is None else rows
        self.blocks = [block for block in problem.blocks if block.rows.stop <= self.rows]
        self.noisy = any(block.measured and not block.exact for block in self.blocks)
        self.sigma = state.sigma(problem.blocks)[: self.rows]
        self.shift, self.anchor = shift, anchor

    def residual(self, z: Array) -> Array:
        return self.problem.residuals(self.prior.values(z))[: self.rows] / self.sigma - self.shift

    def cost(self, z: Array, r: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            cost = (r @ r + np.sum((z - self.anchor) ** 2)) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def jacobian(self, z: Array) -> Jacobian:
        values, slopes = self.prior.values(z), self.prior.slopes(z)
        steps = np.cbrt(self.problem.epsilon) * np.maximum(abs(values[: len(z)]), 0.01 * slopes)
        raw = self.problem.differentiator.tiles(values, self.rows, steps, self.prior.bounds)
        tiles = [self.prior.whitened(part, tile, slopes, self.sigma) for part, tile in raw]
        return Jacobian(tiles, (self.rows, len(z)))
