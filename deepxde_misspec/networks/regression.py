"""Fit a plain stack of dense layers to a curve, on arrays. A trace would take longer."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..discretization.initialization import first_layer
from ..linalg.arrays import Array, extent, rms
from ..linalg.dense import linearise
from ..linalg.jacobian import Jacobian, Tile
from ..linalg.levenberg import minimise
from ..linalg.linear import Linearised

# From a layer's sums to its outputs and their derivatives.
Activation = Callable[[Array], tuple[Array, Array]]

TOLERANCE = 3e-4  # of the RMS error, against each column's spread
_STEPS = 40  # a start need not be exact


def fitted_weights(sizes: list[int], activation: Activation, x: Array, y: Array) -> Array:
    """Each layer's kernel and then its bias, flattened, for a net with these layer sizes."""
    (middle, half), level = extent(x), y.mean(axis=0)
    spread = np.maximum(y.std(axis=0), 1e-6 * abs(level)) + 1e-300
    scaled, rng = ((x - middle) / half, (y - level) / spread), np.random.default_rng(0)
    # The last layer is linear, so each start costs one small solution.
    starts = [_Regression(sizes, activation, *scaled, slope, rng) for slope in (1, 2, 4, 8, 16)]
    best = min(starts, key=lambda start: start.retuned(start.start))
    z, damping = best.start, 0.0
    for _ in range(_STEPS // 2):
        if best.retuned(z) <= TOLERANCE:
            break
        descent = minimise(best, z, 2, damping, 1.0)
        z, damping = descent.z, descent.damping
    layers = [layer.copy() for layer in best.layers(z)]
    layers[-1] *= spread
    layers[-1][-1] += level
    layers[0][:-1] /= half[:, None]
    layers[0][-1] -= middle @ layers[0][:-1]
    return np.concatenate([layer.ravel() for layer in layers])


class _Regression:
    """The `Squares` of the weights z, with a weak pull towards those that they started from."""

    constrained: Array | None = None
    stiff = False

    def __init__(
        self,
        sizes: list[int],
        activation: Activation,
        x: Array,
        y: Array,
        slope: float,
        rng: np.random.Generator,
    ) -> None:
        self.activation, self.x, self.y = activation, x, y
        self.shapes = [(inputs + 1, units) for inputs, units in pairwise(sizes)]
        self.ends = np.cumsum([0, *map(np.prod, self.shapes)]).tolist()
        layers = [rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in self.shapes]
        layers[0], layers[-1] = first_layer(sizes[0], sizes[1], slope, rng), 0 * layers[-1]
        self.anchor = np.concatenate([layer.ravel() for layer in layers])
        features = self._forward(self.anchor)[0][-1]
        self.tolerance, gram = TOLERANCE, features.T @ features
        for _ in range(3):
            ridge = self.tolerance**2 * np.eye(len(gram))
            last = np.linalg.solve(gram + ridge, features.T @ y)
            self.start = np.r_[self.anchor[: self.ends[-2]], last.ravel()]
            self.retuned(self.start)

    def retuned(self, z: Array) -> float:
        """The RMS error. The pull grows with it, so that no weight grows huge in vain."""
        error = rms(self.residual(z)) * self.tolerance
        self.tolerance = max(TOLERANCE, error / 3)
        return error

    def layers(self, z: Array) -> list[Array]:
        return [z[a:b].reshape(shape) for (a, b), shape in zip(pairwise(self.ends), self.shapes)]

    def _forward(self, z: Array) -> tuple[list[Array], list[Array]]:
        """What each layer receives, with a column of ones, and the slope of each hidden one."""
        ones = np.ones((len(self.x), 1))
        inputs, slopes = [np.hstack([self.x, ones])], []
        for layer in self.layers(z)[:-1]:
            outputs, slope = self.activation(inputs[-1] @ layer)
            inputs.append(np.hstack([outputs, ones]))
            slopes.append(slope)
        return inputs, slopes

    def residual(self, z: Array) -> Array:
        return (self._forward(z)[0][-1] @ self.layers(z)[-1] - self.y).T.ravel() / self.tolerance

    defect = residual

    def linearise(self, z: Array) -> Linearised:
        (inputs, slopes), layers, (count, outputs) = self._forward(z), self.layers(z), self.y.shape
        rows, tiles = slice(0, count * outputs), []
        right = np.repeat(np.eye(outputs), count, axis=0) / self.tolerance
        for index in reversed(range(len(layers))):
            left = np.tile(inputs[index], (outputs, 1))
            tiles.append(
                Tile(rows, slice(*self.ends[index : index + 2]), left[:, None], right[:, None])
            )
            if index:
                right = right @ layers[index][:-1].T * np.tile(slopes[index - 1], (outputs, 1))
        return linearise(Jacobian(tiles, (rows.stop, len(z))))

    def cost(self, z: Array, r: Array) -> float:
        return float(r @ r + np.sum((z - self.anchor) ** 2)) / 2

    def unscaled(self, z: Array, r: Array) -> Array:
        return r

    def limits(self, z: Array) -> None:
        return None
