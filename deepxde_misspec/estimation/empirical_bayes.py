"""The one loop of every fit: descend, update the hyperparameters, and repeat until neither moves.

What differs between a net and a spline is only how precise a round is, and when to stop.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .._deadline import out_of_time
from ..discretization.base import Discretization
from ..linalg.arrays import Array
from ..linalg.levenberg import Descent, minimise
from .hyperparameters import change, data_tolerance, next_tolerance, with_noise, with_prior_stds
from .objective import Objective, State, without_prior
from .result import MET, Fit, Trail
from .scaling.collocation import resized
from .terms.tuning import with_tuned_bases

log = logging.getLogger(__name__)


@dataclass
class Rounds:
    """The rules of the loop. As they stand here, they estimate the noise and nothing else."""

    least: float = 0.0  # the tolerance at which exact terms count as met
    rows: int | None = None  # how many leading residuals count
    # Called after each of the first rounds, while the solution may still change its range.
    rescale: Callable[[State], State] | None = None
    tolerances: list[float] = field(default_factory=list)  # one for each round
    moved: float = np.inf  # the last update: its largest log ratio, or the nats that it gained

    RESCALED: ClassVar[int] = 3
    MOST: ClassVar[int] = 40

    def effort(self, objective: Objective) -> tuple[int, float, float]:
        """The most steps of a round, and the gain that ends it: in nats, and against the cost."""
        return 25, 0.02, 1e-4

    def after(self, state: State, objective: Objective, descent: Descent) -> tuple[State, str]:
        """The state to go on from, and why to stop there, if so."""
        updated = with_noise(state, objective, descent)
        still = descent.settled and change(state, updated) < (0.1 if objective.stiff else 0.02)
        return (state, "settled") if still else (updated, "")


def empirical_bayes(space: Discretization, state: State, trail: Trail, rounds: Rounds) -> Fit:
    """The fit that a state leads to, with the priors and the noise that the data choose."""
    damping, stop = 0.0, ""
    rounds.tolerances.append(state.tolerance)
    while not stop and trail.left > 0:
        objective = Objective(space, state, rounds.rows)
        steps, enough, share = rounds.effort(objective)
        steps = min(steps, trail.limit - len(trail.history))
        descent = minimise(
            objective, state.z, steps, damping, enough, trail.recorder(objective), share
        )
        updated, stop = rounds.after(replace(state, z=descent.z), objective, descent)
        log.debug("%d steps to a cost of %.6g; %s", descent.steps, descent.cost, stop or "going on")
        damping = descent.damping * min(1.0, (state.tolerance / updated.tolerance) ** 2)
        state, stop = updated, stop or "rounds" * (len(rounds.tolerances) > rounds.MOST)
        rounds.tolerances.append(state.tolerance)
        del descent  # frees its matrices before the next round makes its own
    stop = "time" if out_of_time() else stop or "steps"
    return Fit(space, state, len(trail.history), stop, history=tuple(trail.history))


@dataclass
class NetworkRounds(Rounds):
    """The equations tighten from round to round, as far as the nets can follow."""

    limited: bool = False  # whether the nets keep them looser than the noise calls for
    _hasty: bool = False
    _limits: list[bool] = field(default_factory=list)  # `limited`, round by round

    MOST: ClassVar[int] = 10**6
    STEPS: ClassVar[int] = 8
    STILL: ClassVar[float] = 0.12  # a log ratio that no longer matters

    def effort(self, objective: Objective) -> tuple[int, float, float]:
        """Only the last rounds need be precise, and those under scales that leap hardly count."""
        self._hasty = not (objective.noisy or self.moved < 1.0)
        return self.STEPS, 0.05 if self._is_final(objective) else 30.0 if self._hasty else 1.0, 1e-4

    def _is_final(self, objective: Objective) -> bool:
        return objective.noisy and self.rows is None and self.moved < 3 * self.STILL

    def after(self, state: State, objective: Objective, descent: Descent) -> tuple[State, str]:
        met = state.tolerance <= self.least and descent.r @ descent.r <= objective.rows
        if met and not objective.noisy:
            return state, "tolerance"
        precise = self._is_final(objective) if objective.noisy else not self._hasty
        tolerance, self.limited = next_tolerance(state, objective, descent)
        self._limits.append(self.limited)
        updated = with_noise(with_prior_stds(state, objective, descent), objective, descent)
        updated = replace(updated, tolerance=max(tolerance, self.least))
        if self.rescale is not None and len(self.tolerances) <= self.RESCALED:
            updated = self.rescale(updated)
        self.moved = change(state, updated)
        if descent.settled and precise and self.moved < self.STILL:
            return state, "settled"
        if objective.noisy and self.rows is None and self._cycles():
            return state, "rounds"
        earnest = descent.steps == self.STEPS or (
            descent.settled and (not self._hasty or self.rows is not None)
        )
        stalled = earnest and self._has_stalled(objective, [*self.tolerances, updated.tolerance])
        return (state, "stalled") if stalled else (updated, "")

    def _cycles(self) -> bool:
        """Whether a net at its limit lets the tolerance rise and fall, without progress."""
        recent, earlier = self.tolerances[-self.STEPS :], self.tolerances[: -self.STEPS]
        limited = self.limited and sum(self._limits[-self.STEPS :]) >= self.STEPS / 2
        return limited and bool(earlier) and min(recent) > min(earlier) / 2

    def _has_stalled(self, objective: Objective, tolerances: list[float]) -> bool:
        """Whether the tolerance falls too slowly to be worth another round.

        Once exact terms are met fairly well, slow gains come from bending the nets between their
        points; before that, only a standstill counts. Large problems give up sooner.
        """
        if objective.rows < objective.space.size:  # the data alone are only a start
            return self.moved < 2 * self.STILL
        if objective.noisy:
            return False
        gains = -np.diff(np.log(tolerances[-3:]))
        slow, standstill = (0.35, 0.1) if objective.space.order > 1200 else (0.07, 0.03)
        if tolerances[-2] < MET / 2 and 0 < gains[-1] < slow:
            return True
        return len(gains) == 2 and abs(gains).max() < standstill


@dataclass
class CollocationRounds(Rounds):
    """Every step ends on the equations, so this is least squares through a solver."""

    _rough: bool = False
    _drift: Any = 0.0  # the last change in the logarithm of each smoothness prior's amplitude

    TUNED: ClassVar[int] = 14  # rounds

    def effort(self, objective: Objective) -> tuple[int, float, float]:
        """A learned term leaves long, flat valleys. Parameters alone are cheap to settle."""
        learns = _learns(objective)
        self._rough = learns and not self.moved < 3 * _still(objective)
        enough = 0.5 if self._rough or not objective.noisy else 0.03 if learns else 0.002
        hasty = self._rough and objective.noisy and objective.space.dimension > 1
        return 6 if learns else 12, enough, 1e-2 if hasty else 1e-6

    def _with_momentum(self, space: Discretization, state: State, updated: State) -> State:
        """The amplitudes of a PDE's free profiles creep, as each can stand in for another."""
        change = np.log(updated.noise / state.noise) * [block.smooths for block in space.blocks]
        more = np.clip(
            np.where(change * self._drift > 0, 0.6 * self._drift, 0),
            -2 * abs(change),
            2 * abs(change),
        )
        self._drift = change + more
        return replace(updated, noise=updated.noise * np.exp(more))

    def after(self, state: State, objective: Objective, descent: Descent) -> tuple[State, str]:
        space, learns, noisy = objective.space, _learns(objective), objective.noisy
        updated = with_noise(with_prior_stds(state, objective, descent), objective, descent)
        updated = self._with_momentum(space, state, updated) if space.dimension > 1 else updated
        # Many processes on few data go on gaining a little, by following the noise.
        gain = 0.0
        if len(self.tolerances) <= self.TUNED and state.prior.processes.any():
            best = descent.z + _undamped(objective, descent)[0]
            updated, gain = with_tuned_bases(updated, descent.linear, best)
        wanted = data_tolerance(state, objective, descent)
        updated = replace(updated, tolerance=max(wanted, self.least))
        before = state if wanted else replace(state, tolerance=self.least)
        self.moved, updated = max(change(before, updated), gain), resized(space, updated)
        rescales = self.rescale is not None and len(self.tolerances) <= self.RESCALED
        if rescales and (restarted := self.rescale(updated)) is not updated:  # type: ignore[misc]
            return restarted, ""
        if not noisy and max(state.tolerance, wanted) <= self.least and (descent.settled or learns):
            return updated, "tolerance"
        # A parameter that moved far has felt the prior that was centred where it started.
        free = descent.z[state.prior.scalars[without_prior(space, state)]]
        centred = np.all(abs(free) < 0.02) or descent.steps == 1
        still = self.moved < _still(objective) and not (self._rough and noisy)
        if descent.settled and centred and still:
            # 0.05 nats are 0.3 standard errors.
            stuck = noisy and not learns and _promise(objective, descent) > 0.05
            return updated, "stuck" if stuck else "settled"
        creeps = (
            len(self.tolerances) > 2 and abs(np.log(updated.tolerance / self.tolerances[-2])) < 0.3
        )
        return updated, "stalled" * bool(learns and not noisy and creeps)


def _learns(objective: Objective) -> bool:
    """Whether there are priors to estimate."""
    return len(objective.prior.kinds) > 1 or any(b.smooths or b.forced for b in objective.blocks)


def _still(objective: Objective) -> float:
    """The change in one round, as a log ratio, that no longer matters."""
    return NetworkRounds.STILL if _learns(objective) else 0.02


def _promise(objective: Objective, descent: Descent) -> float:
    """What an undamped step would gain if the problem were linear."""
    step, left = _undamped(objective, descent)
    return objective.cost(descent.z, descent.r) - objective.cost(descent.z + step, left)


def _undamped(objective: Objective, descent: Descent) -> tuple[Array, Array]:
    z = descent.z
    return descent.linear.move_within(descent.r, z - objective.anchor, 0.0, objective.limits(z))
