"""Random effects: the values that the runs have of the parameters that vary between them.

Each run's are integrated out by Laplace's method, about their conditional mode (Pinheiro and Bates
2000). So a fit sees only the typical values, and errors that hang together within a run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.arrays import Array
from ...linalg.mixing import Groups, Mixing
from ...problem.value import Problem
from ...solvers.integrator.solver import Predictions

_FIRST_SPREAD = 0.5  # against the typical value
_STEPS = 12  # of the search for the modes
_ENOUGH = 3e3  # times the integrator's tolerance: the nats that it leaves in a run
_SHORTEST = 0.02  # share of a step, below which a run counts as stuck


@dataclass(frozen=True)
class Variation:
    """Between the runs. A lognormal parameter's spread is that of its logarithm."""

    spreads: Array
    starts: Array | None = None  # (runs, varying): values from which to seek the modes


@dataclass(frozen=True)
class Effects:
    """A column for each parameter that varies."""

    deviations: Array  # of each run from the typical value, or from its logarithm
    values: Array  # that each run then has
    predictions: Predictions  # their Jacobian is by each run's own parameters


class RandomEffects:
    """Those of one problem. `sizes` are its parameters'."""

    def __init__(self, problem: Problem, sizes: Array) -> None:
        self.columns, self.places = problem.varying, problem.places[0, problem.varying]
        varying = [problem.parameters[index] for index in self.columns]
        self.lognormal = np.array([unknown.varies == "lognormal" for unknown in varying])
        self.bounds = np.array([(unknown.lower, unknown.upper) for unknown in varying]).T
        self.groups = Groups.of([len(run.times) for run in problem.runs])
        self._sizes = sizes[self.columns]

    def units(self, values: Array) -> Array:
        """The spread at which the runs would differ by as much as their size."""
        return np.where(self.lognormal, 1.0, np.maximum(abs(values[self.places]), self._sizes))

    def first_variation(self) -> Variation:
        return Variation(_FIRST_SPREAD * np.where(self.lognormal, 1.0, self._sizes))

    def moved(self, values: Array, deviations: Array) -> Array:
        factors = np.exp(np.clip(deviations * self.lognormal, -50, 50))
        return np.clip(values * factors + deviations * ~self.lognormal, *self.bounds)

    def deviations(self, typical: Array, values: Array) -> Array:
        """The reverse of `moved`. Where there is none, zero."""
        with np.errstate(all="ignore"):
            found = np.where(self.lognormal, np.log(values / typical), values - typical)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def jacobians(self, effects: Effects) -> tuple[Array, Array]:
        """Of the predictions: by the parameters with the typical values, and by the deviations."""
        values, jacobian = effects.values, effects.predictions.jacobian.copy()
        by_effects, owners = jacobian[:, self.columns], self.groups.owners
        by_effects *= ((self.bounds[0] < values) & (values < self.bounds[1]))[owners]
        jacobian[:, self.columns] = by_effects * np.exp(effects.deviations * self.lognormal)[owners]
        return jacobian, by_effects * np.where(self.lognormal, values, 1.0)[owners]

    def modes(
        self,
        effects: Effects,
        spreads: Array,
        solve: Callable[[Array], Effects | None],
        weigh: Callable[[Effects], tuple[Array, Array]],
        tolerance: float,
    ) -> Effects:
        """By Gauss-Newton in all runs at once. Each halves its own step until that gains.

        `solve` takes deviations. `weigh` gives the residuals, and their Jacobian by the deviations.
        """
        groups, shares = self.groups, np.ones(len(effects.values))

        def costs(residuals: Array, deviations: Array) -> Array:
            return (groups.sums(residuals**2) + np.sum((deviations / spreads) ** 2, axis=1)) / 2

        residuals, design = weigh(effects)
        for _ in range(_STEPS):
            if not np.isfinite(residuals.sum() + design.sum()):
                break
            old, present = effects.deviations, costs(residuals, effects.deviations)
            plain = residuals - np.sum(design * old[groups.owners], axis=1)
            modes = spreads * Mixing(design * spreads, groups).modes(plain)
            linear = costs(plain + np.sum(design * modes[groups.owners], axis=1), modes)
            if not (
                moving := (present - linear > max(_ENOUGH * tolerance, 1e-3)) & (shares > _SHORTEST)
            ).any():
                break
            longest = np.max(abs(modes - old) * self.lognormal, axis=1)  # at most a factor of e
            steps = (modes - old) * (moving * shares / np.maximum(longest, 1))[:, None]
            gains = np.zeros(len(shares), bool)
            if trial := solve(old + steps):
                gains = costs(weigh(trial)[0], trial.deviations) < present
                effects = self._chosen(gains, trial, effects)
                residuals, design = weigh(effects)
            shares = np.where(gains, np.minimum(2 * shares, 1), shares / (1 + 2 * moving))
        return effects

    def _chosen(self, runs: Array, new: Effects, old: Effects) -> Effects:
        """The new ones in these runs, and else the old."""
        rows, ours, theirs = runs[self.groups.owners], new.predictions, old.predictions
        predictions = replace(
            ours,
            values=np.where(rows, ours.values, theirs.values),
            jacobian=np.where(rows[:, None], ours.jacobian, theirs.jacobian),
        )
        if ours.variances is not None and theirs.variances is not None:
            variances = np.where(rows, ours.variances, theirs.variances)
            predictions = replace(predictions, variances=variances)
        return Effects(
            np.where(runs[:, None], new.deviations, old.deviations),
            np.where(runs[:, None], new.values, old.values),
            predictions,
        )
