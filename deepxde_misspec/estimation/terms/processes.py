"""Choose the size, the length and the smoothness of each Gaussian process by the evidence.

One linearisation holds all that the data say of a term's weights. So the search needs only a small
matrix, and no further pass over the data. Processes that the data do not need shrink to nothing.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize

from ...linalg.arrays import Array
from ...linalg.bordered import row_space
from ...linalg.sines import SMOOTHNESS, frequencies, matern, squared_frequencies
from ...problem.basis import Piece

# Of the logarithms of a length, for inputs on [-1, 1], and of Matérn's smoothness: the bounds, and
# the mean and the standard deviation of a normal prior.
_LOWEST, _HIGHEST = np.log([0.01, 0.5]), np.log([4.0, 3.5])
# The lognormal hyperprior of a process's length and smoothness.
_TYPICAL, _SPREAD = np.log([0.7, SMOOTHNESS]), np.array([1.0, 0.5])
# For a term of the coordinates: the power of the size in its prior, and its typical smoothness.
# Size and length trade off in the evidence, so a higher power ends at a long process, which is too
# smooth for a pulse such as the rate of a logistic growth.
_WAVY, _TYPICAL_WAVY = 2.0, np.log([0.7, 1.5])
_MANY = 250  # weights, beyond which a basis does not grow to outnumber the measurements
_FEW_MODES = 9  # of a term, that the data see
_TRUST = np.array(
    [1.5, 0.7, 0.5]
)  # how far each may move on one linearisation, with the size first
MOST_SINES = {1: 384, 2: 24, 3: 8}  # for each input, by the number of inputs
# Along one path, a fine basis of several inputs does only what dependent errors do at less cost.
MOST_BESIDE_ERRORS = {1: 96, 2: 0, 3: 0}


def deviations(piece: Piece, row: Array) -> Array:
    """Those of a piece's weights, for the logarithms of its size, length and smoothness."""
    return np.exp(row[0]) * np.sqrt(matern(piece.count, len(piece.inputs), *np.exp(row[1:])))


def is_affordable(weights: int, measurements: int) -> bool:
    """Whether bases may grow to so many weights in all."""
    return weights <= max(measurements, _MANY)


def resized(piece: Piece, determined: Array, most: dict[int, int]) -> Piece | None:
    """Twice as fine if the data determine half a weight among its highest frequencies.

    None for a process of several inputs of which they determine next to nothing.
    """
    if not piece.count:
        return piece
    if len(piece.inputs) > 1 and determined.sum() < 0.01:
        return None
    omega = frequencies(piece.count)
    highest = np.max(np.meshgrid(*[omega] * len(piece.inputs), indexing="ij"), axis=0).ravel()
    if not determined[highest > 0.75 * omega[-1]].sum() > 0.5:
        return piece
    return piece._replace(count=max(min(2 * piece.count, most[len(piece.inputs)]), piece.count))


class Tuning:
    """The data are reduced to observations y = B z + e of the whitened weights of some pieces.

    `covariance` and `best` are the posterior of those weights, and `table` has the prior of each
    piece, as `deviations` takes it. `outputs` says which pieces make up one function, and `timed`
    which are of the coordinates.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        table: Array,
        outputs: Sequence[object],
        timed: Sequence[bool],
        covariance: Array,
        best: Array,
    ) -> None:
        self.table = table
        # The data see few of many weights, and the eigenproblem is solved among those.
        informed = np.eye(len(covariance)) - covariance
        informed[informed.diagonal() < 1e-9] = 0.0
        span = row_space(informed, 1e-7)
        variances, axes = np.linalg.eigh(span.T @ covariance @ span)
        axes = span @ axes
        seen = variances < 1 - 1e-6
        self.noise, axes = np.maximum(variances[seen], 1e-14), axes[:, seen]
        self.matrix = np.sqrt(1 - self.noise)[:, None] * axes.T
        self.y = axes.T @ best / np.sqrt(1 - self.noise)
        # A few data must not be outweighed, or the term would take their noise.
        self.wavy = np.array(timed) & (len(self.y) > _FEW_MODES)
        self.present = np.concatenate(list(map(deviations, pieces, table))) ** 2
        self.outputs = np.array([list(dict.fromkeys(outputs)).index(output) for output in outputs])
        self.shaped = np.array([piece.count > 0 for piece in pieces])
        # For each weight: its piece, its squared frequency, and its piece's number of inputs.
        self.owner = np.repeat(np.arange(len(pieces)), [piece.size for piece in pieces])
        self.squares = np.concatenate(
            [squared_frequencies(p.count, max(len(p.inputs), 1)) for p in pieces]
        )
        self.inputs = np.array([len(piece.inputs) * (piece.count > 0) for piece in pieces])[
            self.owner
        ]

    def improved(self, references: Array) -> tuple[Array, float]:
        """A better table, and the gain. At the `references` the pieces would be large."""
        if not len(self.y):
            return self.table, 0.0
        start, sizes = self.table, np.log(references)[:, None]
        reach = _TRUST * np.column_stack([np.ones(len(start)), self.shaped, self.shaped])
        lower = np.maximum(start - reach, np.hstack([sizes - 18, 0 * sizes + _LOWEST]))
        upper = np.minimum(start + reach, np.hstack([sizes + 5, 0 * sizes + _HIGHEST]))
        bounds = np.column_stack(
            [np.minimum(lower, start).ravel(), np.maximum(upper, start).ravel()]
        )
        found = optimize.minimize(
            self._cost,
            start.ravel(),
            jac=True,
            bounds=bounds,
            method="L-BFGS-B",
            options={"maxiter": 15, "ftol": 1e-5},
        )
        gain, best = self._cost(start.ravel())[0] - found.fun, found.x.reshape(start.shape)
        return (best, float(gain)) if gain > 0 else (start, 0.0)

    def _cost(self, flat: Array) -> tuple[float, Array]:
        """Minus the log of the evidence times the hyperprior, and its gradient."""
        table = flat.reshape(-1, 3)
        sizes, (length, nu) = np.exp(2 * table[:, 0]), np.exp(table[self.owner, 1:].T)
        stretched, power = self.squares * length**2, nu + self.inputs / 2
        base = 2 * nu + stretched
        shape = base**-power  # as in `matern`, for all pieces at once
        shape /= np.bincount(self.owner, shape)[self.owner]
        ratios = sizes[self.owner] * 2.0**self.inputs * shape / self.present
        covariance = (self.matrix * ratios) @ self.matrix.T
        covariance[np.diag_indices(len(covariance))] += self.noise + 1e-13 * covariance.diagonal()
        root = np.linalg.cholesky(covariance)
        white = linalg.solve_triangular(
            root, np.column_stack([self.y, self.matrix]), lower=True, check_finite=False
        )
        y, matrix = white[:, 0], white[:, 1:]
        cost = y @ y / 2 + np.log(root.diagonal()).sum()
        pulls = ratios * (np.sum(matrix**2, axis=0) - (y @ matrix) ** 2) / 2  # by each log variance
        sums = np.bincount(self.owner, pulls)
        turns = -2 * power * stretched / base, -nu * (np.log(base) + 2 * power / base)
        centred = pulls - sums[self.owner] * shape
        gradient = np.column_stack(
            [2 * sums, *(np.bincount(self.owner, t * centred) for t in turns)]
        )
        typical = np.where(self.wavy[:, None], _TYPICAL_WAVY, _TYPICAL)
        distances = (table[:, 1:] - typical) / _SPREAD * self.shaped[:, None]
        gradient[:, 1:] += distances / _SPREAD
        # Where the data say little, the evidence peaks at a size of zero, and a band would close. A
        # prior that rises with each output's size avoids that (Chung and others 2013). A term of
        # the coordinates has no reason to be near a line, so there it is on the curved part.
        plain = np.bincount(self.outputs, self.shaped) == 0
        counted = sizes * (self.shaped | plain[self.outputs] | ~self.wavy)
        totals = np.bincount(self.outputs, counted)
        powers = np.where(np.bincount(self.outputs, self.wavy), _WAVY, 1.0)
        gradient[:, 0] -= powers[self.outputs] * counted / totals[self.outputs]
        return float(
            cost + np.sum(distances**2) / 2 - powers @ np.log(totals) / 2
        ), gradient.ravel()
