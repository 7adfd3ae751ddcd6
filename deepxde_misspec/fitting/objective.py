"""The one function behind every method: from whitened unknowns to noise-scaled residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..graphs.blocks import Block
from ..numerics.arrays import Array
from ..numerics.linear import Linearised
from ..spaces.prior import Prior
from ..spaces.space import Space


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
        space: Space,
        state: State,
        rows: int | None = None,
        shift: Any = 0.0,
        anchor: Any = 0.0,
    ) -> None:
        self.space, self.prior = space, state.prior
        self.rows = space.size if rows is None else rows
        self.blocks = [block for block in space.blocks if block.rows.stop <= self.rows]
        self.noisy = any(block.measured and not block.exact for block in self.blocks)
        self.sigma = state.sigma(space.blocks)[: self.rows]
        self.shift, self.anchor = shift, anchor

    def residual(self, z: Array) -> Array:
        return self.space.residuals(self.prior.values(z))[: self.rows] / self.sigma - self.shift

    def cost(self, z: Array, r: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            cost = (r @ r + np.sum((z - self.anchor) ** 2)) / 2
        return float(cost) if np.isfinite(cost) else np.inf

    def jacobian(self, z: Array) -> Any:
        return self.space.jacobian(self.prior, z, self.sigma)

    def linearise(self, z: Array) -> Linearised:
        return self.space.factorise(self.jacobian(z))
