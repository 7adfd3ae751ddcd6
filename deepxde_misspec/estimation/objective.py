"""The one function behind every method: from whitened unknowns to noise-scaled residuals."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..discretization.base import Discretization
from ..discretization.blocks import Block
from ..discretization.prior import Prior
from ..linalg.arrays import Array
from ..linalg.linear import Limits, Linearised
from ..linalg.markov import Whitening
from ..problem.likelihoods import NORMAL

FIRST_NOISE = 0.03  # of a block's size
_TO_BOUND = 0.9  # the share of its way to a bound that a parameter may go in one step
_MUTED = 1e12  # times its standard deviation, at which a row no longer counts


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
    # The same for the rows that a collocation holds. At zero they are met exactly.
    penalty_scale: float = 0.0
    # For each block, the time over which its errors are correlated; zero if they are not, and
    # infinite for a running total of counts.
    memory: Array = field(default_factory=lambda: np.zeros(0))
    # With process noise: what integrating the path out adds to the cost's slope in each parameter.
    tilt: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if len(self.memory) != len(self.noise):
            object.__setattr__(self, "memory", np.zeros(len(self.noise)))

    @property
    def values(self) -> Array:
        return self.prior.values(self.z)

    def sigma(self, blocks: list[Block]) -> Array:
        """The standard deviation by which each residual is divided."""
        sigma = []
        for block, size, estimate in zip(blocks, self.sizes, self.noise):
            level: Any = estimate if block.estimated or block.smooths else block.noise
            if block.forced:  # white noise, by the quadrature of its points
                force = np.hypot(estimate / np.sqrt(block.duration), self.penalty_scale * size / 10)
                level = force / np.sqrt(block.weights)  # type: ignore[arg-type]
            elif block.weights is not None:
                level = (self.penalty_scale or block.give) * size / np.sqrt(100 * block.weights)
            elif block.exact:
                # An exact block counts by its mean square, so more points do not make it more
                # certain. Conditions are held ten times as closely as equations.
                level = (self.penalty_scale or block.give) if block.constrained else self.tolerance
                level *= size * np.sqrt(max(block.size, 10) / 100)
                level *= 0.1 if block.equation is None else 1.0
            sigma.append(np.broadcast_to(level, block.size))
        return np.concatenate(sigma)


class Objective:
    """½|r(z) / sigma - shift|² + ½|z - anchor|², the negative log posterior.

    Under noise that is not normal, r / sigma is the deviance residual.
    Correlated errors are whitened. `shift` and `anchor` perturb a member of an ensemble. With
    `rows`, only that many leading residuals count.
    """

    def __init__(
        self,
        space: Discretization,
        state: State,
        rows: int | None = None,
        shift: Any = 0.0,
        anchor: Any = 0.0,
    ) -> None:
        self.space, self.prior = space, state.prior
        self.rows = space.size if rows is None else rows
        self.blocks = [block for block in space.blocks if block.rows.stop <= self.rows]
        self.noisy = any(block.noisy for block in self.blocks)
        self.sigma = state.sigma(space.blocks)[: self.rows]
        self.shift, self.anchor = shift, anchor
        self.offset: Any = 0.0  # taken off the residuals before they are whitened
        self.whitening = whitening_of(self.blocks, state.memory) if state.memory.any() else None
        self.stiff = any(block.forced for block in self.blocks)
        if self.stiff and len(state.tilt) == len(scalars := state.prior.scalars) > 0:
            self.anchor = anchor + np.zeros(len(state.z))
            self.anchor[scalars] -= state.tilt * state.prior.slopes(state.z)[scalars]
        # The blocks whose noise is not normal, each with its level. `sigma` may be changed.
        self.shaped = [
            (b, self.sigma[b.rows].copy()) for b in self.blocks if b.likelihood is not NORMAL
        ]
        self.constrained = (
            space.constrained if not state.penalty_scale and space.constrained.any() else None
        )
        self.baseline = 0.0  # taken off the cost
        self.fixed = False  # whether the parameters stay where they are

    def mute_after(self, horizon: float) -> None:
        """Take all weight from the rows beyond a time, but for the priors on the solution."""
        later = [(block.points[:, -1] > horizon) & (not block.smooths) for block in self.blocks]
        self.mute(np.concatenate(later))

    def mute(self, rows: Array) -> None:
        """Take all weight from the rows that a mask marks."""
        self.sigma = np.where(rows, _MUTED * self.sigma, self.sigma)

    def residual(self, z: Array) -> Array:
        r = self.defect(z)
        return r if self.constrained is None else np.where(self.constrained, 0.0, r)

    def limits(self, z: Array) -> Limits | None:
        """A net's prior keeps parameters inside their bounds; a collocation limits its steps."""
        scalars = self.prior.scalars
        if not len(scalars) or (self.space.traits.bends_at_bounds and not self.prior.unbent.any()):
            return None
        lower, upper = np.zeros((2, len(scalars))) if self.fixed else self.prior.box - z[scalars]
        lower, upper = _TO_BOUND * np.minimum(lower, 0), _TO_BOUND * np.maximum(upper, 0)
        # The residuals are a staircase in a compared parameter, where Newton's method would cycle.
        compared = self.space.unknowns.compared_parameters
        rigid = bool(compared) and [self.space.layout.part_at(i).owner in compared for i in scalars]
        return Limits(scalars, lower, upper, rigid)

    def defect(self, z: Array) -> Array:
        r = self._raw(z)
        for block, level in self.shaped:
            r[block.rows] = level * standardised(block, r[block.rows], level)
        r = r / self.sigma - self.offset
        return (self.whitening(r) if self.whitening else r) - self.shift

    def whitened(self, changes: Array) -> Array:
        """Columns of changes of the residuals under normal noise, in this objective's units."""
        changes = changes / self.sigma[:, None]
        return self.whitening(changes) if self.whitening else changes

    def normaliser(self) -> float:
        """What the noise levels add to the negative log likelihood, beside the sum of squares."""
        total = np.log(self.sigma).sum() - (self.whitening.log_determinant if self.whitening else 0)
        for block, level in self.shaped:
            total += np.sum(block.likelihood.normaliser(block.values, level) - np.log(level))
        return float(total)

    def squares(self, z: Array, r: Array) -> Array:
        """For whitened residuals r near z, terms whose sum is their freedom at the best noise."""
        squares, raw = r**2, self._raw(z) if self.shaped else r
        for block, level in self.shaped:
            m = raw[block.rows] + block.values
            excess = block.likelihood.squares(m, block.values, level) - ~block.observed
            plain = standardised(block, raw[block.rows], level) ** 2
            squares[block.rows] *= max(excess.sum(), 0.0) / max(plain.sum(), 1e-300)
        return squares

    def _raw(self, z: Array) -> Array:
        return self.space.residuals(self.prior.values(z))[: self.rows]

    def unscaled(self, z: Array, r: Array) -> Array:
        """The residuals r at z, in the user's units."""
        return self._raw(z) if self.shaped or self.whitening else r * self.sigma

    def expected(self, z: Array) -> "Objective":
        """The objective of normal errors with the same gradient at z, and Fisher's curvature."""
        if not self.shaped:
            return self
        normal, raw = copy.copy(self), self._raw(z)
        normal.shaped, normal.sigma, normal.offset = [], self.sigma.copy(), np.zeros(self.rows)
        for block, level in self.shaped:
            r, y = raw[block.rows], block.values
            normal.sigma[block.rows] = spread = block.likelihood.spread(r + y, y, level)
            pull = spread * block.likelihood.score(r + y, y, level)
            if self.whitening and np.isfinite(self.whitening.decay[block.rows]).any():
                pull, slope = block.likelihood.deviance(r + y, y, level)  # these are correlated
                normal.sigma[block.rows] = spread = 1 / slope
            normal.offset[block.rows] = r / spread - pull
        return normal

    def cost(self, z: Array, r: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            cost = (r @ r + np.sum((z - self.anchor) ** 2)) / 2 - self.baseline
        return float(cost) if np.isfinite(cost) else np.inf

    def jacobian(self, z: Array) -> Any:
        sigma, raw = self.sigma.copy(), self._raw(z) if self.shaped else z
        for block, level in self.shaped:
            slope = block.likelihood.deviance(raw[block.rows] + block.values, block.values, level)[
                1
            ]
            sigma[block.rows] /= level * slope
        return self.space.jacobian(self.prior, z, sigma, self.whitening)

    def linearise(self, z: Array) -> Linearised:
        return self.space.factorise(self.jacobian(z))


def whitening_of(blocks: list[Block], memory: Array) -> Whitening:
    size = blocks[-1].rows.stop
    previous, decay = np.arange(size), np.full(size, np.inf)
    for block, time in zip(blocks, memory):
        if time:
            previous[block.rows] = block.rows.start + block.predecessors[0]
            if np.isinf(time):  # the error of a total grows with what is added to it
                decay[block.rows] = block.increments / (10 * block.values.max())  # type: ignore[operator]
            else:
                decay[block.rows] = block.predecessors[1] / time
    return Whitening(previous, decay)


def standardised(block: Block, r: Array, level: Array) -> Array:
    """A block's residuals, from the user's units to those in which they are standard normal."""
    if block.likelihood is NORMAL:
        return r / level
    return block.likelihood.deviance(r + block.values, block.values, level)[0]


def first_noise(space: Discretization, sizes: Array) -> Array:
    """For each block, the noise level that a fit starts from."""
    least = [block.likelihood.least_level for block in space.blocks]
    units = [np.sqrt(b.duration) / 3 if b.forced else 1 / b.unit for b in space.blocks]
    return np.maximum(FIRST_NOISE * sizes * units, least)


def without_prior(space: Discretization, state: State) -> Array:
    """A mask of the scalar parameters to which the user gave no prior."""
    owners = [space.unknowns.parameters[space.layout.part_at(i).owner] for i in state.prior.scalars]
    return np.array([owner.prior is None for owner in owners], bool)


def resolution(space: Discretization, state: State) -> float:
    """The change of the solution, against its size, that the best noisy data can just see."""
    sigma = state.sigma(space.blocks)
    noisy = [(block, size) for block, size in zip(space.blocks, state.sizes) if block.noisy]
    return min(
        (1 / float(np.linalg.norm(size / b.unit / sigma[b.rows])) for b, size in noisy), default=0.0
    )
