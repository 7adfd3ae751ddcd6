"""The likelihood of a measurement y, given the model's value m and a noise level.

Least squares takes any of them through its deviance residual: the signed root of twice the log
likelihood that m loses against the best m. Each is near a standard normal.
"""

from typing import Any

import numpy as np
from scipy import special

from .._types import Namespace, Operand
from ..linalg.arrays import Array, rms

TAILS = 4.0  # the degrees of freedom of "robust"


class Likelihood:
    """Normal errors with the level as their standard deviation. The other kinds derive from it.

    Methods that take `xp` also work on tensors, given TensorFlow's functions under NumPy's names.
    """

    kind: str = "normal"
    expects: str = "numbers"
    least_level: float = 0.0  # of an estimate
    # What a point tells of the level, as a share of what a normal one does.
    efficiency: float = 1.0
    power: float = 0.0  # of the value, with which the error grows

    def allows(self, y: Array) -> Array:
        return np.ones(len(y), bool)

    def observed(self, y: Array) -> Array:
        """Which values are more than a limit that the measurement lay beyond."""
        return np.ones(len(y), bool)

    def recorded(self, y: Array) -> Array:
        """What a sensor shows of these values."""
        return y

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        """The standard deviation of a normal error that tells as much about m."""
        return level * np.ones_like(m)

    def unit(self, y: Array) -> float:
        """The typical error that a level of one stands for."""
        return rms(self.spread(y, y, 1e-3)) * 1e3

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        """Terms whose mean is one at the best level, and greater below it."""
        return ((m - y) / level) ** 2

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        """New measurements."""
        return m + level * rng.standard_normal(m.shape)

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        """The measurement that is not exceeded with this chance."""
        return m + level * special.ndtri(chance)

    def standardised(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        """The deviance residual alone, which has a gradient everywhere."""
        if self is NORMAL:
            return (m - y) / level
        lost, score = self._continued(m, y, level, xp)
        return xp.sign(score) * xp.sqrt(2 * xp.maximum(lost, 1e-30))

    def cost(self, m: Operand, y: Array, level: Operand, xp: Namespace = np) -> Operand:
        """Minus the log likelihood, but for a constant."""
        return self._continued(m, y, level, xp)[0] + self.normaliser(y, level, xp)

    def score(self, m: Array, y: Array, level: Operand) -> Array:
        """The derivative of `cost` by m."""
        return self._continued(m, y, level, np)[1]

    def level_score(self, m: Array, y: Array, level: Operand) -> Array:
        """The derivative of `cost` by the logarithm of the level."""
        return 1 - self.squares(m, y, level)

    def deviance(self, m: Array, y: Array, level: Operand) -> tuple[Array, Array]:
        """The deviance residual, and its derivative by m."""
        with np.errstate(all="ignore"):
            lost, score = self._continued(m, y, level, np)
            r = np.sign(score) * np.sqrt(2 * np.maximum(lost, 0))
            return r, np.where(abs(r) > 1e-4, score / r, 1 / self.spread(m, y, level))

    def _continued(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> tuple[Any, Any]:
        """What is lost, and its slope. Where m is impossible the residual goes on straight.

        A fit passes through such values on its way, and must be led back.
        """
        if self is NORMAL:
            return self._lost(m, y, level, xp), self._slope(m, y, level, xp)
        inside = self._possible(m, y, xp)
        lost, slope = self._lost(inside, y, level, xp), self._slope(inside, y, level, xp)
        bend = slope**2 / xp.maximum(2 * lost, 1e-30) * (m - inside)
        return lost + (slope + bend / 2) * (m - inside), slope + bend

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return m

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return ((m - y) / level) ** 2 / 2

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (m - y) / level**2

    def normaliser(self, y: Array, level: Operand, xp: Namespace = np) -> Operand:
        return xp.log(level)

    def constant(self, y: Array) -> float:
        """What `cost` leaves out, as far as that differs between the `SCALES`."""
        return self.power * float(np.log(abs(y)).sum()) if self.power else 0.0


class Lognormal(Likelihood):
    """log y is normal about log m."""

    kind, expects, power = "lognormal", "positive values", 1.0

    def allows(self, y: Array) -> Array:
        return y > 0

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        return level * self._possible(m, y, np)

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        return self.deviance(m, y, level)[0] ** 2

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        return m * np.exp(level * rng.standard_normal(m.shape))

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        return m * np.exp(level * special.ndtri(chance))

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return xp.maximum(m, 0.01 * y)

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (xp.log(m / y) / level) ** 2 / 2

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return xp.log(m / y) / (level**2 * m)


class Proportional(Likelihood):
    """y is normal about m, with a standard deviation of level · |m|."""

    kind, expects, power = "proportional", "values other than zero", 1.0

    def allows(self, y: Array) -> Array:
        return y != 0

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        return level * abs(self._possible(m, y, np)) / np.sqrt(1 + 2 * level**2)

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        return ((y / self._possible(m, y, np) - 1) / level) ** 2

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        return m * (1 + level * rng.standard_normal(m.shape))

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        return m + level * abs(m) * special.ndtri(chance)

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return np.sign(y) * xp.maximum(np.sign(y) * m, 0.2 * abs(y))

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        ratio, best = y / m, self._best(level, xp)
        return (ratio - best) * (ratio + best - 2) / (2 * level**2) - xp.log(ratio / best)

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (1 - y / m * (y / m - 1) / level**2) / m

    def normaliser(self, y: Array, level: Operand, xp: Namespace = np) -> Operand:
        best = self._best(level, xp)
        return xp.log(level / best) + ((best - 1) / level) ** 2 / 2

    def _best(self, level: Operand, xp: Namespace) -> Operand:
        """The y / m of the greatest likelihood."""
        return (1 + xp.sqrt(1 + 4 * level**2)) / 2


class Counts(Likelihood):
    """Poisson's at a level of one. The variance is level² · m (Efron's double Poisson)."""

    kind, expects, least_level = "counts", "whole numbers from zero", 1.0

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        return level * np.sqrt(self._possible(m, y, np))

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        # One stray count where next to none are expected says little about the dispersion.
        return (m - y) ** 2 / (level**2 * np.maximum(m, 0.5))

    def level_score(self, m: Array, y: Array, level: Operand) -> Array:
        return 1 - self.deviance(m, y, level)[0] ** 2

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        excess = np.maximum(level**2 - 1, 1e-9)  # a gamma mixture: the negative binomial
        return rng.poisson(rng.gamma(np.maximum(m, 0) / excess, excess)).astype(float)

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        from scipy import stats  # slow to import

        excess = np.maximum(level**2 - 1, 1e-6)
        return stats.nbinom.ppf(chance, np.maximum(m, 1e-12) / excess, 1 / (1 + excess))

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return xp.maximum(m, np.maximum(0.001 * y, 0.005))

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (m - y - y * xp.log(m / np.maximum(y, 1))) / level**2

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (1 - y / m) / level**2


class Root(Likelihood):
    """The root of y is normal about that of m. So the variance is level² · m, as for counts."""

    kind, expects, power = "root", "positive values", 0.5

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        return level * np.sqrt(self._possible(m, y, np))

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        return self.deviance(m, y, level)[0] ** 2

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        return self.quantile(m, level, np.asarray(rng.random(m.shape)))

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        return np.maximum(np.sqrt(np.maximum(m, 0)) + level / 2 * special.ndtri(chance), 0) ** 2

    def _possible(self, m: Operand, y: Array, xp: Namespace) -> Operand:
        return xp.maximum(m, 0.01 * y)

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return 2 * ((xp.sqrt(m) - np.sqrt(y)) / level) ** 2

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return 2 * (1 - xp.sqrt(y / m)) / level**2


class Robust(Likelihood):
    """Student's t, with the level as its scale."""

    kind, efficiency = "robust", TAILS / (TAILS + 3)

    def spread(self, m: Array, y: Array, level: Operand) -> Array:
        return level * np.sqrt((TAILS + 3) / (TAILS + 1)) * np.ones_like(m)

    def squares(self, m: Array, y: Array, level: Operand) -> Array:
        return (m - y) * self._slope(m, y, level, np)

    def drawn(self, m: Array, level: Operand, rng: np.random.Generator) -> Array:
        return m + level * rng.standard_t(TAILS, m.shape)

    def quantile(self, m: Array, level: Operand, chance: Array) -> Array:
        return m + level * special.stdtrit(TAILS, chance)

    def _lost(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (TAILS + 1) / 2 * xp.log1p(((m - y) / level) ** 2 / TAILS)

    def _slope(self, m: Operand, y: Array, level: Operand, xp: Namespace) -> Operand:
        return (TAILS + 1) * (m - y) / (TAILS * level**2 + (m - y) ** 2)


NORMAL = Likelihood()
KINDS = {
    likelihood.kind: likelihood
    for likelihood in (NORMAL, Proportional(), Lognormal(), Counts(), Robust())
}
# Those among which noise="auto" chooses: additive, as counts, and proportional.
SCALES = {likelihood.kind: likelihood for likelihood in (NORMAL, Root(), KINDS["lognormal"])}
