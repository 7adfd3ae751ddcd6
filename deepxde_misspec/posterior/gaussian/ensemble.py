"""Ensembles of independent fits."""

import threading
from concurrent.futures import CancelledError, Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ..._archive import Arrays, PathLike
from ..._messages import Doubt
from ...discretization.collocation.bases import bases_of
from ...estimation.errors.models import ErrorModel
from ...estimation.objective import Objective
from ...estimation.result import MET, Fit, Trail, default_tolerance
from ...linalg.arrays import Array
from ...linalg.levenberg import minimise
from ...model.estimator import fit_again, schedule_of, solvable
from ...networks.adam import Adam
from ...networks.residuals import traced_residuals
from ...warnings import ConvergenceWarning
from ..base import Posterior, announced
from ..diagnostics import Diagnostics
from ..draws import Draws
from ..levels import (
    error_models,
    joined_noise,
    mean_factor,
    noise_draws,
    noise_factors,
    noise_freedom,
)
from ..parallel import jobs
from ..parallel.tasks import Worker
from ..posterior import SampledPosterior
from ..sampled import Sampled
from .laplace import with_first_stage
from .truncation import Truncation, unbent

_ATTEMPTS = 3  # at a member, before it is left out


def fitted_members(
    model: tuple[Any, Any],
    members: int,
    options: dict[str, Any],
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> Posterior:
    """`ensemble`, for a spline or a net. `model` is as for `jobs.run`."""
    seed = options["seed"]
    run = jobs.run(_Member, model, options, members, 1, executor, checkpoint, progress)
    good = [state for state in run.states.values() if not str(state["failure"])]
    failures = [str(state["failure"]) for state in run.states.values() if str(state["failure"])]
    if run.interrupted and not good:
        raise KeyboardInterrupt
    if not good:
        raise RuntimeError(f"Every member of the ensemble failed: {failures[0]}.")
    warnings = list(run.fit.warnings)
    if failures:
        warnings.append(
            Doubt.of(
                ConvergenceWarning,
                f"{len(failures)} of {members} members failed {_ATTEMPTS} times and are left out, "
                f"so the band may be too narrow. The first: {failures[0]}.",
            )
        )
    if run.interrupted:
        warnings.append(
            Doubt.of(
                ConvergenceWarning,
                f"Interrupted with {len(good)} of {members} members. Only a run with a "
                "`checkpoint` can be resumed.",
            )
        )
    diagnostics = Diagnostics(
        "ensemble",
        len(good),
        run.fit.converged and len(good) == members,
        tuple(warnings),
        retried=sum(int(state["attempts"]) > 1 for state in run.states.values()),
        failed=len(failures),
    )
    centre = run.fit.state.values
    draws = Draws(centre, np.array([state["values"] for state in good]) - centre).widened(
        run.fit.widening
    )
    models = [model for model, _ in _models_of(run.fit)]
    outcomes = [(models[int(state.get("model", 0))], state["noise"][None]) for state in good]
    noise = joined_noise(
        [noise_draws(m.space, m.state, row) for m, row in outcomes], [1] * len(outcomes)
    )
    return announced(
        SampledPosterior(
            Sampled(run.fit, with_first_stage(run.fit, draws, seed)), diagnostics, noise
        )
    )


class _Failure(Exception):
    """A member that must not be averaged in."""


def _models_of(fit: Fit) -> list[tuple[ErrorModel, int]]:
    with fit.space.threads():
        return error_models(fit, 50)


class _Perturber:
    """What the members under one model of the errors start from."""

    def __init__(self, model: ErrorModel) -> None:
        self.space, self.state = model.space, unbent(model.space, model.state)
        if model.cost:  # it is not the fit's own, whose equations may have had a force
            self.state = solvable(self.space, self.state)
        self.bounds: Truncation | None = None
        if self.state.prior.unbent.any():
            objective = Objective(self.space, self.state).expected(self.state.z)
            self.linear, self.lock = objective.linearise(self.state.z), threading.Lock()
            self.bounds = Truncation(objective, self.linear, self.state.z)


class _Member(Worker):
    label, unit = "ensemble", "member"

    def __init__(self, fit: Fit, shared: Arrays, options: dict[str, Any]) -> None:
        super().__init__(fit, shared, options)
        space: Any = fit.space
        # Traced here, once, before the threads start.
        if options["optimizer"] == "adam":
            space.residuals(fit.state.values)
            self._models = _models_of(fit)[:1]
            self._adam = Adam(
                traced_residuals(space), fit.state.prior.bounds, options["learning_rate"]
            )
        else:
            space.prepare(fit.state.values)
            self._models = _models_of(fit)
            self._perturbers = (
                [_Perturber(model) for model, _ in self._models]
                if space.noisy or bases_of(space)
                else []
            )

    @classmethod
    def needs_net(cls, options: dict[str, Any]) -> str | None:
        return "optimizer='adam'" if options["optimizer"] == "adam" else None

    @classmethod
    def prepare(cls, fit: Fit, options: dict[str, Any]) -> Arrays:
        space = fit.space
        objective, z = Objective(space, fit.state), fit.state.z
        freedom = np.zeros(len(space.blocks))
        if any(block.estimated for block in space.blocks):
            with space.threads():
                freedom = noise_freedom(fit, objective.linearise(z))
        return {"freedom": freedom, "cost": objective.cost(z, objective.residual(z))}

    def advance(self, task: int, state: Arrays) -> Arrays:
        # Multiples of the golden ratio spread any number of members evenly over the error models.
        ends = np.cumsum([count for _, count in self._models])
        index = int(np.searchsorted(ends, (task + 1) * 0.6180339887 % 1 * ends[-1]))
        model = self._models[index][0]
        for attempt in range(1, _ATTEMPTS + 1):
            rng = np.random.default_rng([self.options["seed"], 2, task, attempt])
            noise = noise_factors(model.space, model.state, self.shared["freedom"], rng, 1)[0]
            outcome = {"done": 1, "attempts": attempt, "noise": noise, "model": index}
            try:
                if self.options["optimizer"] == "adam":
                    values = self._adam(self._guesses, rng, self.options["iterations"], self._check)
                    self.space.require_finite(self.space.residuals(values))
                else:
                    values = (
                        self._perturbed(self._perturbers[index], rng, noise)
                        if self._perturbers
                        else self._fresh(rng)
                    )
                return outcome | {"values": values, "failure": ""}
            except (_Failure, FloatingPointError) as failure:
                outcome["failure"] = str(failure)
        return outcome

    def _check(self, *_: Any) -> None:
        if self.stopped.is_set():
            raise CancelledError

    @property
    def _guesses(self) -> Array:
        """The prior's centre holds the parameters' first guesses."""
        return self.fit.state.prior.centre

    def _fresh(self, rng: np.random.Generator) -> Array:
        reference = self.fit.state.tolerance
        least = reference if self.fit.stop == "tolerance" else default_tolerance(self.space)
        member = fit_again(self.fit, rng, Trail(self.options["iterations"], self._check), least)
        if not member.converged:
            raise _Failure(f"it did not converge in {member.steps} steps; raise `iterations`")
        if member.state.tolerance > max(5 * reference, MET / 10):
            ratio = member.state.tolerance / reference
            raise _Failure(f"its misfit is {ratio:.0f} times the model's own; try a larger net")
        return member.state.values

    def _perturbed(self, perturber: _Perturber, rng: np.random.Generator, noise: Array) -> Array:
        """A member that ends on a bound is drawn again: the posterior has no mass there."""
        for _ in range(_ATTEMPTS):
            z = self._drawn(perturber, rng, noise)
            if perturber.bounds is None or not perturber.bounds.touched_by(z - perturber.state.z):
                break
        return perturber.state.prior.values(z)

    def _drawn(self, perturber: _Perturber, rng: np.random.Generator, noise: Array) -> Array:
        """Randomised maximum likelihood: the exact draw where the problem is linear."""
        state = replace(perturber.state, noise=perturber.state.noise * noise)
        shift = rng.standard_normal(self.space.size)
        anchor = rng.standard_normal(len(state.z))
        objective = Objective(perturber.space, state, shift=shift, anchor=anchor)
        anchor = objective.anchor
        if perturber.bounds is not None and perturber.bounds.matters:
            with perturber.lock:
                errors = self.space.by_rows(noise) * shift
                move = perturber.linear.step(-errors, -anchor)
            width = mean_factor(noise[None], self.shared["freedom"])
            bounds, plain = perturber.bounds, objective.cost(state.z, 0 * shift)
            forces = bounds.forces(move[None, bounds.indices], width, rng)[0]
            forces -= bounds.centre @ bounds.precision
            anchor[bounds.indices] += forces / width**2
            objective.baseline = objective.cost(state.z, 0 * shift) - plain
        enough, share = schedule_of(self.space).precision
        steps = self.options["iterations"]
        descent = minimise(objective, state.z, steps, 0.0, enough, self._check, share)
        if not descent.settled:
            raise _Failure(f"it did not converge in {descent.steps} steps; raise `iterations`")
        # The perturbation adds a half for each residual, on average, to the model's own cost.
        if descent.cost > 1.5 * (self.shared["cost"] + len(shift) / 2) + 25:
            raise _Failure("it stopped far from the data; try `laplace` or a larger net")
        return descent.z
