"""Hamiltonian Monte Carlo on the unknowns, in turn with Metropolis steps on the errors.

The metric is the covariance of Laplace's draws. The step size is tuned by dual averaging (Hoffman
and Gelman 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...estimation.shooting.fit import ShootingFit
from ...estimation.shooting.objective import Point
from ...linalg.arrays import Array
from .density import Density
from .draws import Draws
from .laplace import drawn_levels, laplace_draws

_LENGTH = 3.2  # of the longest trajectory, in standard deviations: half a period
_MOST_STEPS = 128
_DIVERGED = 1000.0  # nats of energy
_PILOT = 2000  # draws of Laplace's


@dataclass(frozen=True)
class Settings:
    draws: int
    chains: int
    warmup: int
    leapfrog_steps: int | None
    target_acceptance: float


@dataclass(frozen=True)
class _Position:
    point: Point
    model: int
    levels: Array
    cost: float
    gradient: Array


def hmc_draws(
    fit: ShootingFit, settings: Settings, seed: int, on_draw: Callable[[], object]
) -> tuple[Draws, dict[str, Array]]:
    """The chains one after another, and the statistics of each draw under ArviZ's names."""
    pilot, density, kept = laplace_draws(fit, _PILOT, seed), Density(fit), []
    for number in range(settings.chains):
        chain = _Chain(fit, density, pilot, settings, np.random.default_rng([seed, number]))
        for transition in range(settings.warmup + settings.draws):
            statistics = chain.move()
            if transition < settings.warmup:
                chain.tune(transition, statistics["acceptance_rate"])
            else:
                kept.append((chain.position, statistics | {"chain": number}))
            on_draw()
    values = np.array([position.point.values for position, _ in kept])
    draws = replace(
        pilot,
        values=values,
        changes=values[:0],
        levels=np.array([position.levels for position, _ in kept]),
        models=np.array([position.model for position, _ in kept]),
    )
    return draws, {name: np.array([own[name] for _, own in kept]) for name in kept[0][1]}


class _Chain:
    def __init__(
        self,
        fit: ShootingFit,
        density: Density,
        pilot: Draws,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.fit, self.density, self.pilot, self.settings, self.rng = (
            fit,
            density,
            pilot,
            settings,
            rng,
        )
        z = density.transform.inverse(pilot.values)
        deviations = z - z.mean(axis=0)
        self.root = np.linalg.qr(deviations / np.sqrt(len(z))).R.T
        self.step, self._shortfall, self._mean_log_step = 0.5, 0.0, np.log(0.5)
        row = rng.integers(len(z))
        model, levels = int(pilot.models[row]), pilot.levels[row]
        starts = (fit.point.z + (z[row] - fit.point.z) * share for share in (1, 0.3, 0.1, 0.01, 0))
        positions = [own for start in starts if (own := self._at(start, model, levels))]
        # In a curved valley a Gaussian draw may lie far up the wall.
        self.position = next(
            own for own in positions if own.cost < positions[-1].cost + 10 + 2 * len(z.T)
        )

    def _at(
        self, z: Array, model: int, levels: Array, point: Point | None = None
    ) -> _Position | None:
        """`point` is one at z that was found under the same forcing."""
        density = self.density
        errors = self.pilot.errors(density, model, levels)
        if (point := point or density.at(z, errors, self.fit.tolerance)) is None:
            return None
        squares, flat = density.squares(point, errors), ~density.logarithmic
        # A density in the value has the slope as a factor in z.
        cost = squares.cost - np.log(point.slopes[flat]).sum()
        gradient = (
            squares.residuals @ squares.jacobian * point.slopes + z * density.transform.has_prior
        )
        gradient -= flat * density.transform.log_slope_rates(z)
        return (
            _Position(point, model, levels, cost, gradient)
            if np.isfinite(cost + gradient.sum())
            else None
        )

    def move(self) -> dict[str, float]:
        statistics = self._trajectory()
        if self.fit.objective.estimated.any() or len(self.fit.models) > 1:
            self._draw_errors()
        if self.fit.objective.estimated.any():
            self._shake_levels()
        return statistics

    def _trajectory(self) -> dict[str, float]:
        start, given = self.position, self.settings.leapfrog_steps
        step = self.step * self.rng.uniform(0.7, 1.2)
        wanted = given or int(np.ceil(self.rng.uniform(0.25, 1) * _LENGTH / step))
        momentum = self.rng.standard_normal(len(self.root))
        energy, excess, here = start.cost + momentum @ momentum / 2, 0.0, start
        for _ in range(given or min(wanted, _MOST_STEPS)):
            momentum = momentum - step / 2 * (here.gradient @ self.root)
            found = self._at(here.point.z + step * (self.root @ momentum), here.model, here.levels)
            if found is None:
                excess = np.inf
                break
            here, momentum = found, momentum - step / 2 * (found.gradient @ self.root)
            if (excess := here.cost + momentum @ momentum / 2 - energy) > _DIVERGED:
                break
        chance = float(np.exp(-max(excess, 0.0)))
        self.position = here if self.rng.random() < chance else start
        return {
            "acceptance_rate": chance,
            "diverging": bool(excess > _DIVERGED),
            "step_size": self.step,
            "reached_max_treedepth": not given and wanted > _MOST_STEPS,
        }

    def _draw_errors(self) -> None:
        """An independent proposal from the mixture of the fit."""
        models, old = self.fit.models, self.position
        model = int(self.rng.choice(len(models), p=[own.weight for own in models]))
        levels = drawn_levels(self.fit.objective, models[model], 1, self.rng)[0]
        excess = self._proposal_cost(old.model, old.levels) - self._proposal_cost(model, levels)
        self._try(model, levels, excess)

    def _proposal_cost(self, model: int, levels: Array) -> float:
        """Minus the log of the proposal's density over the prior's, which is flat in log levels."""
        gaussian = self.fit.models[model]
        half = np.maximum(gaussian.freedom, 1.0) / 2
        gamma = half * (gaussian.errors.levels / levels) ** 2
        costs = gamma - half * np.log(gamma) + special.gammaln(half)
        return gaussian.cost + float(costs @ self.fit.objective.estimated)

    def _shake_levels(self) -> None:
        objective, old = self.fit.objective, self.position
        steps = (
            self.rng.standard_normal(len(old.levels))
            * 1.7
            / np.sqrt(objective.counts * len(old.levels))
        )
        self._try(old.model, old.levels * np.exp(steps * objective.estimated), 0.0)

    def _try(self, model: int, levels: Array, excess: float) -> None:
        """`excess` is minus the log of Hastings's factor."""
        old, objective = self.position, self.fit.objective
        if np.any(objective.estimated & (levels < objective.least_levels)):
            return
        same = model == old.model or not self.pilot.forces[[model, old.model]].any()
        new = self._at(old.point.z, model, levels, old.point if same else None)
        if new is not None and self.rng.exponential() > new.cost - old.cost + excess:
            self.position = new

    def tune(self, transition: int, acceptance: float) -> None:
        count = transition + 1
        self._shortfall += (self.settings.target_acceptance - acceptance - self._shortfall) / (
            count + 10
        )
        log_step = min(-np.sqrt(count) / 0.05 * self._shortfall, 0.3)
        self._mean_log_step += (log_step - self._mean_log_step) * count**-0.75
        self.step = float(
            np.exp(self._mean_log_step if count == self.settings.warmup else log_step)
        )
