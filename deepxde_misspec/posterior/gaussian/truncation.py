"""Cut a linearised posterior off at the bounds of its parameters.

Clipping would pile draws on a bound. Instead each draw of the parameters that falls outside is
replaced by one from the truncated normal, and a force on them takes everything else along.
"""

import numpy as np
from scipy import stats

from ...discretization.base import Discretization
from ...estimation.objective import Objective, State
from ...estimation.scaling.collocation import without_bends
from ...linalg.arrays import Array
from ...linalg.linear import Linearised

_NEAR = 5.0  # standard errors, within which a bound matters
_ON = 1e-3  # standard errors, within which a draw lies on it
_SWEEPS = 25  # of Gibbs's sampler over the bounded parameters


def unbent(space: Discretization, state: State) -> State:
    """The state, with priors that ignore the bounds if a parameter is near one.

    A net's prior keeps a parameter inside by a curved map, which is no good to linearise there.
    """
    if not np.isfinite(state.prior.bounds).any() or (flat := without_bends(space, state)) is state:
        return state
    objective = Objective(space, flat).expected(flat.z)
    return flat if Truncation(objective, objective.linearise(flat.z), flat.z).matters else state


class Truncation:
    """The parameters of a linearised problem that are near a bound."""

    def __init__(self, objective: Objective, linear: Linearised, z: Array) -> None:
        prior = objective.prior
        lower, upper = prior.box - z[prior.scalars]
        near = prior.unbent & (np.isfinite(lower) | np.isfinite(upper))
        if near.any():
            spread = np.sqrt(linear.covariance(prior.scalars).diagonal())
            near &= np.minimum(-lower, upper) < _NEAR * spread
        self.indices, self.lower, self.upper = prior.scalars[near], lower[near], upper[near]
        self.matters = bool(near.any())
        if self.matters:
            self.columns = linear.responses(self.indices)[0]
            spread = np.sqrt(self.columns[self.indices].diagonal())
            scales = np.outer(spread, spread)
            self.precision = np.linalg.pinv(self.columns[self.indices] / scales, 1e-13) / scales
            # Where the minimum would be without the bounds.
            self.centre = linear.step(objective.defect(z), z - objective.anchor)[self.indices]

    def forces(self, moves: Array, widths: Array, rng: np.random.Generator) -> Array:
        """For moves (draws, `indices`) about the minimum, each drawn with its own width.

        Adding `forces @ columns.T` to the whole moves gives draws about the fit, inside the bounds.
        """
        moved = self.centre + moves
        inside = ((self.lower <= moved) & (moved <= self.upper)).all(axis=1)
        if count := int((~inside).sum()):
            starts = moved[inside] if inside.any() else np.zeros((1, moved.shape[1]))
            moved[~inside] = self._mixed(rng.choice(starts, count), widths[~inside], rng)
        return (moved - moves) @ self.precision

    def touched_by(self, move: Array) -> bool:
        """Whether a move from the fit ends on a bound."""
        if not self.matters:
            return False
        room = np.minimum(move[self.indices] - self.lower, self.upper - move[self.indices])
        return bool(np.any(room < _ON * np.sqrt(self.columns[self.indices].diagonal())))

    def _mixed(self, points: Array, widths: Array, rng: np.random.Generator) -> Array:
        """Gibbs's sampler along the axes of the whitened normal, where it mixes fast."""
        root = np.linalg.cholesky(
            self.columns[self.indices] + 1e-12 * np.diag(self.columns[self.indices].diagonal())
        )
        white = np.linalg.solve(root, (points - self.centre).T).T
        for _ in range(_SWEEPS if len(root) > 1 else 1):
            for axis, column in enumerate(root.T):
                rest = self.centre + white @ root.T - np.outer(white[:, axis], column)
                used = column != 0
                ends = np.sort(
                    [(b - rest)[:, used] / column[used] for b in (self.lower, self.upper)], 0
                )
                low, high = ends[0].max(axis=1) / widths, ends[1].min(axis=1) / widths
                high = np.maximum(high, low + 1e-12 * (1 + abs(low)))  # despite rounding
                drawn = stats.truncnorm.rvs(low, high, random_state=rng)
                white[:, axis] = widths * drawn
        return np.clip(self.centre + white @ root.T, self.lower, self.upper)
