"""Hamiltonian Monte Carlo on the unknowns, in turn with Metropolis steps on the errors.

The metric is the covariance of Laplace's draws. A step follows their Gaussian exactly, and only the
rest of the posterior gives kicks (split HMC: Shahbaba and others 2014). The step size is tuned by
dual averaging (Hoffman and Gelman 2014).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..._archive import Arrays
from ...estimation.shooting.fit import ShootingFit
from ...estimation.shooting.objective import Errors, Point, Squares
from ...estimation.shooting.spreads import log_prior
from ...linalg.arrays import Array
from .density import Density
from .effects import drawn_effects
from .laplace import cholesky, drawn_levels, laplace_draws

# Of the longest trajectory. In a Gaussian 1.57 gives an independent draw, and a curved valley needs
# more. A step that is tuned to less than this shows such a valley.
_LENGTHS, _NEARLY_GAUSSIAN = (2.8, 3.8), 0.8
_MOST_STEPS, _DEPTH = 128, 8  # which bound the time of a transition
_LEAST_STEP = 0.3  # in standard deviations of the Gaussian approximation
_BATCH = 50  # transitions
_DIVERGED = 1000.0  # nats of energy
_JUMPS, _REACHES = 4, (1.0, 3.0)  # in a transition; a ridge may be longer than Laplace's draws say
# Laplace's draws for the pilot: the least, how many for each unknown, and where that rule ends.
_PILOT, _EACH, _MOST_PILOT = 2000, 200, 20_000


@dataclass(frozen=True)
class Settings:
    seed: int
    warmup: int
    sampler: str
    leapfrog_steps: int | None
    target_acceptance: float


@dataclass(frozen=True)
class _Position:
    point: Point
    model: int
    spreads: Array
    errors: Errors
    cost: float
    squares: Squares
    prior: tuple[float, Array]  # the part of the cost that depends on z alone, and its gradient

    @property
    def levels(self) -> Array:
        return self.errors.levels

    @property
    def gradient(self) -> Array:
        return self.squares.residuals @ self.squares.jacobian * self.point.slopes + self.prior[1]


class Chains:
    """Advances a chain by a batch of transitions, which depend on its state and the seed."""

    def __init__(self, fit: ShootingFit, settings: Settings) -> None:
        self.fit, self.settings, self.density = fit, settings, Density(fit)
        count = len(fit.point.z)
        draws = max(_PILOT, 20 * count)
        if not len(fit.problem.varying):
            draws = max(draws, min(_EACH * count, _MOST_PILOT))
        self.pilot = laplace_draws(fit, draws, settings.seed)
        z = self.density.transform.inverse(self.pilot.values)
        self.mean = z.mean(axis=0)
        self.root = np.linalg.qr((z - self.mean) / np.sqrt(len(z))).R.T
        self.whitening = linalg.solve_triangular(self.root, np.eye(count), lower=True)
        # Near a bound the posterior is far from Gaussian in z.
        self.at_bounds = self.density.transform.bounded & ~self.density.logarithmic
        # Between two bounds, a ridge that is straight in the values bends sharply in z.
        transform = self.density.transform
        self.jumps = bool(np.any(self.at_bounds | np.isfinite(transform.upper - transform.lower)))
        self.cumulative = np.cumsum([model.weight for model in fit.models])
        self.cumulative /= self.cumulative[-1]
        self._gaussians: dict[int, tuple[Array, Array]] = {}
        # That at the fit only steers the trajectories, whose ends are accepted by the true cost.
        slope = fit.point.volume_slope
        self.volume_slope = 0.0 if slope is None else slope * fit.point.slopes

    def gaussian(self, model: int, levels: Array) -> tuple[Array, Array]:
        """Laplace's mean and Cholesky factor under these errors, for the z that are off bounds."""
        linearised, point, free = self.fit.models[model], self.fit.point, ~self.at_bounds
        if model not in self._gaussians:
            deviations = (linearised.deviations / point.slopes)[free]
            correlation = (
                linearised.covariance / np.outer(linearised.deviations, linearised.deviations)
            )[free][:, free]
            mean = (point.z + linearised.shift / point.slopes)[free]
            self._gaussians[model] = mean, deviations[:, None] * cholesky(correlation)
        mean, root = self._gaussians[model]
        # A term's weights mostly keep their prior, whatever the noise.
        scales = not len(self.fit.problem.terms)
        return mean, root * np.exp(np.log(levels / linearised.errors.levels).mean() * scales)

    def __call__(self, number: int, state: Arrays) -> Arrays:
        """A state has the tuning, and for each transition the position and ArviZ's statistics."""
        done, rows = int(state.get("done", 0)), []
        with np.errstate(all="ignore"):
            chain = _Chain(self, np.random.default_rng([self.settings.seed, number, done]), state)
            for transition in range(done, done + _BATCH):
                statistics, here = chain.move(), chain.position
                if transition < self.settings.warmup:
                    chain.tune(transition, statistics["acceptance_rate"])
                rows.append(
                    statistics
                    | {"z": here.point.z, "levels": here.levels, "models": here.model}
                    | {"spreads": here.spreads, "effects": chain.drawn_effects()}
                )
        new = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        whole = {
            n: np.concatenate([state[n], drawn]) if state else drawn for n, drawn in new.items()
        }
        return whole | {"done": np.array(done + _BATCH), "tuning": chain.tuning}


class _Chain:
    def __init__(self, chains: Chains, rng: np.random.Generator, state: Arrays) -> None:
        self.fit, self.density, self.pilot = chains.fit, chains.density, chains.pilot
        self.settings, self.root, self.rng, self._chains = chains.settings, chains.root, rng, chains
        self.step, self._shortfall, self._mean_log_step = state.get("tuning", (0.5, 0.0, -0.7))
        leaders = self.density.leaders
        self._free_levels = self.fit.objective.estimated & (leaders == np.arange(len(leaders)))
        counts = self.density.pooled(self.density.counts) * self._free_levels.sum()
        self._level_steps = 1.7 / np.sqrt(counts)
        last = state and self._at(
            *(state[name][-1] for name in ("z", "models", "levels", "spreads"))
        )
        self.position = last or self._start()

    @property
    def tuning(self) -> Array:
        return np.array([self.step, self._shortfall, self._mean_log_step])

    def _start(self) -> _Position:
        row, centre = self.rng.integers(len(self.pilot.values)), self.fit.point.z
        model, levels = int(self.pilot.models[row]), self.pilot.levels[row]
        drawn = self.density.transform.inverse(self.pilot.values[row])
        starts = (centre + (drawn - centre) * share for share in (1, 0.3, 0.1, 0.01, 0))
        spreads = self.pilot.spreads[row]
        positions = [
            position for start in starts if (position := self._at(start, model, levels, spreads))
        ]
        # In a curved valley a Gaussian draw may lie far up the wall.
        return next(
            position
            for position in positions
            if position.cost < positions[-1].cost + 10 + 2 * len(centre)
        )

    def _at(
        self, z: Array, model: int, levels: Array, spreads: Array, same: _Position | None = None
    ) -> _Position | None:
        """`same` is one at z that was found under the same forcing, and has no random effects."""
        errors = self.pilot.errors(self.density, model, levels, spreads)
        if same is None:
            return self._solved(z, model, spreads, errors)
        return self._weighed(same.point, same.prior, model, spreads, errors)

    def _solved(self, z: Array, model: int, spreads: Array, errors: Errors) -> _Position | None:
        if (point := self.density.at(z, errors, self.fit.tolerance)) is None:
            return None
        cost, gradient = self.density.prior(point)
        prior = cost, gradient + self._chains.volume_slope
        return self._weighed(point, prior, model, spreads, errors)

    def _weighed(
        self, point: Point, prior: tuple[float, Array], model: int, spreads: Array, errors: Errors
    ) -> _Position | None:
        squares = self.density.measured_squares(point, errors)
        cost = squares.cost + squares.volume + prior[0]
        if effects := self.density.effects:
            cost -= log_prior(spreads, effects.units(self.fit.point.values)).sum()
        finite = math.isfinite(cost + squares.jacobian.sum() + prior[1].sum())
        return _Position(point, model, spreads, errors, cost, squares, prior) if finite else None

    def move(self) -> dict[str, float]:
        statistics = self._tree() if self.settings.sampler == "nuts" else self._trajectory()
        if self.fit.objective.estimated.any() or len(self.fit.models) > 1:
            self._draw_errors()
        if self.fit.objective.estimated.any():
            self._shake_levels()
        for index in range(len(self.position.spreads)):
            self._shake_spread(index)
        for _ in range(_JUMPS * self._chains.jumps):
            self._jump()
        return statistics

    def _trajectory(self) -> dict[str, float]:
        start, given = self.position, self.settings.leapfrog_steps
        step = self.step * self.rng.uniform(0.7, 1.2)
        length = self.rng.uniform(0.25, 1) * _LENGTHS[bool(self.step < _NEARLY_GAUSSIAN)]
        wanted = given or math.ceil(length / step)
        step = step if given else length / wanted
        momentum = self.rng.standard_normal(len(self.root))
        energy, excess, here = start.cost + momentum @ momentum / 2, 0.0, start
        for _ in range(given or min(wanted, _MOST_STEPS)):
            if (found := self._leapfrog(here, momentum, step)) is None:
                excess = np.inf
                break
            here, momentum = found
            if (excess := float(here.cost + momentum @ momentum / 2 - energy)) > _DIVERGED:
                break
        chance = float(np.exp(-max(excess, 0.0)))
        self.position = here if self.rng.random() < chance else start
        return {
            "acceptance_rate": chance,
            "diverging": bool(excess > _DIVERGED),
            "step_size": self.step,
            "reached_max_treedepth": not given and wanted > _MOST_STEPS,
        }

    def _leapfrog(
        self, here: _Position, momentum: Array, step: float
    ) -> tuple[_Position, Array] | None:
        x = self._chains.whitening @ (here.point.z - self._chains.mean)
        momentum = momentum - step / 2 * (here.gradient @ self.root - x)
        cos, sin = math.cos(step), math.sin(step)
        end, momentum = cos * x + sin * momentum, cos * momentum - sin * x
        z = here.point.z + self.root @ (end - x)
        if (found := self._solved(z, here.model, here.spreads, here.errors)) is None:
            return None
        return found, momentum - step / 2 * (found.gradient @ self.root - end)

    def _tree(self) -> dict[str, float]:
        """The No-U-Turn sampler, with a multinomial choice of the point (Betancourt 2017)."""
        momentum = self.rng.standard_normal(len(self.root))
        energy = self.position.cost + momentum @ momentum / 2
        ends = dict.fromkeys((-1, 1), (self.position, momentum))
        summed, weight, excesses, turned = momentum, 0.0, list[float](), False
        for depth in range(_DEPTH):
            side, leaves = int(self.rng.choice((-1, 1))), list[tuple[_Position, Array]]()
            while len(leaves) < 2**depth and not turned:
                here, moving = leaves[-1] if leaves else ends[side]
                found = self._leapfrog(here, moving, side * self.step)
                excesses.append(
                    found[0].cost + found[1] @ found[1] / 2 - energy if found else np.inf
                )
                leaves += [found] if found else []
                turned = excesses[-1] > _DIVERGED or _turns([leaf[1] for leaf in leaves])
            if turned:
                break
            log_weights = -np.array(excesses[-len(leaves) :])
            if self.rng.exponential() > weight - special.logsumexp(log_weights):
                self.position = leaves[
                    self.rng.choice(len(log_weights), p=special.softmax(log_weights))
                ][0]
            weight, ends[side] = np.logaddexp(weight, special.logsumexp(log_weights)), leaves[-1]
            summed = summed + np.sum([leaf[1] for leaf in leaves], axis=0)
            if turned := min(summed @ end[1] for end in ends.values()) < 0:
                break
        return {
            "acceptance_rate": float(np.exp(-np.maximum(excesses, 0)).mean()),
            "diverging": bool(excesses[-1] > _DIVERGED),
            "step_size": self.step,
            "reached_max_treedepth": not turned,
        }

    def _draw_errors(self) -> None:
        """An independent proposal from the fit's mixture, which takes the unknowns along."""
        models, old = self.fit.models, self.position
        model = int(self._chains.cumulative.searchsorted(self.rng.random(), "right"))
        levels = drawn_levels(self.fit.objective, models[model], 1, self.rng)[0]
        excess = self._proposal_cost(old.model, old.levels) - self._proposal_cost(model, levels)
        z = None
        if self.rng.random() < 0.5 and len(models) > 1:  # else they stay, which suits a bent valley
            z, free = old.point.z.copy(), ~self._chains.at_bounds
            (mean, root), (new_mean, new_root) = (
                self._chains.gaussian(*pair) for pair in ((old.model, old.levels), (model, levels))
            )
            z[free] = new_mean + new_root @ linalg.solve_triangular(
                root, z[free] - mean, lower=True, check_finite=False
            )
            excess += np.log(root.diagonal() / new_root.diagonal()).sum()
        self._try(model, levels, excess, z)

    def _jump(self) -> None:
        """A step in the values, by the difference of two of Laplace's draws (ter Braak 2006)."""
        old, transform = self.position, self.density.transform
        one, other = self.pilot.values[self.rng.integers(len(self.pilot.values), size=2)]
        reach = min(1.7 / np.sqrt(len(one)), 1.0) * self.rng.choice(_REACHES)
        values = old.point.values + (one - other) * reach
        if np.all((transform.lower < values) & (values < transform.upper)):
            slopes = transform(z := transform.inverse(values))[1]
            self._try(old.model, old.levels, np.log(slopes / old.point.slopes).sum(), z)

    def _proposal_cost(self, model: int, levels: Array) -> float:
        """Minus the log of the proposal's density over the prior's, which is flat in log levels."""
        gaussian = self.fit.models[model]
        half = np.maximum(gaussian.freedom, max(self.density.least_freedom, 1.0)) / 2
        gamma = half * (gaussian.errors.levels / levels) ** 2
        costs = gamma - half * np.log(gamma) + special.gammaln(half)
        return gaussian.cost + float(costs @ self._free_levels)

    def _shake_levels(self) -> None:
        objective, old = self.fit.objective, self.position
        steps = self.rng.standard_normal(len(old.levels)) * self._level_steps
        self._try(
            old.model, old.levels * np.exp(steps * objective.estimated)[objective.leaders], 0.0
        )

    def _shake_spread(self, index: int) -> None:
        """In its logarithm. Near zero the likelihood is flat in that, so some steps are long."""
        old, spreads = self.position, self.position.spreads.copy()
        reach = 1.5 if self.rng.random() < 0.3 else 2 / np.sqrt(len(self.fit.problem.runs))
        spreads[index] *= np.exp(reach * self.rng.standard_normal())
        self._try(old.model, old.levels, 0.0, spreads=spreads)

    def drawn_effects(self) -> Array:
        """Each run's own values, which the chain has integrated out."""
        here, density = self.position, self.density
        if not density.effects:
            return self.pilot.effects[0]
        errors = here.errors
        still, spreads = 0 * here.point.z[None], here.spreads[None]
        return drawn_effects(density, here.point, errors, still, spreads, np.ones(1), self.rng)[0]

    def _try(
        self,
        model: int,
        levels: Array,
        excess: float,
        z: Array | None = None,
        spreads: Array | None = None,
    ) -> None:
        """`excess` is minus the log of Hastings's factor."""
        old, objective = self.position, self.fit.objective
        if (objective.estimated & (levels < objective.least_levels)).any():
            return
        same = model == old.model or not self.pilot.forces[[model, old.model]].any()
        known = same and z is None and not objective.effects
        z = old.point.z if z is None else z
        spreads = old.spreads if spreads is None else spreads
        new = self._at(z, model, levels, spreads, old if known else None)
        if new is not None and self.rng.exponential() > new.cost - old.cost + excess:
            self.position = new

    def tune(self, transition: int, acceptance: float) -> None:
        count = transition + 1
        self._shortfall += (self.settings.target_acceptance - acceptance - self._shortfall) / (
            count + 10
        )
        log_step = min(-np.sqrt(count) / 0.05 * self._shortfall, 0.3)
        if self.density.effects:  # no shorter step mends what the gradient leaves out
            log_step = max(log_step, np.log(_LEAST_STEP))
        self._mean_log_step += (log_step - self._mean_log_step) * count**-0.75
        self.step = float(
            np.exp(self._mean_log_step if count == self.settings.warmup else log_step)
        )


def _turns(momenta: list[Array]) -> bool:
    """Whether a subtree that ends at the last of these turns back on itself."""
    size = 2
    while len(momenta) % size == 0:
        summed = np.sum(momenta[-size:], axis=0)
        if min(summed @ momenta[-size], summed @ momenta[-1]) < 0:
            return True
        size *= 2
    return False
