"""A Bayesian PINN, sampled by Hamiltonian Monte Carlo."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ..._archive import PathLike
from ..._messages import Doubt
from ...diagnostics.dependence import mean_squares
from ...discretization.code import SOLUTION_VALUES
from ...estimation.errors.models import PROCESS_NOISE
from ...estimation.errors.selection import mixture_of
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...warnings import ConvergenceWarning, DependentErrorsWarning
from ..base import Posterior, announced
from ..diagnostics import Diagnostics, mixing, mixing_doubts
from ..draws import Draws, spaced
from ..gaussian.laplace import with_first_stage
from ..parallel import jobs
from ..posterior import SampledPosterior
from ..sampled import Sampled
from .chain import Chain, density_of, statistics_of

_PROBES = 24  # points at which predictions are diagnosed


def sampled_chains(
    model: tuple[Any, Any],
    draws: int,
    chains: int,
    options: dict[str, Any],
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool,
) -> Posterior:
    """`hmc`, for a spline or a net. `model` is as for `jobs.run`."""
    warmup, seed, sampler = (options[name] for name in ("warmup", "seed", "sampler"))
    run = jobs.run(Chain, model, options, chains, warmup + draws, executor, checkpoint, progress)
    kept = slice(warmup, warmup + draws)
    states = [state for state in run.states.values() if len(state["w"][kept])]
    if not states:
        raise KeyboardInterrupt
    w = np.vstack([state["w"][kept] for state in states])
    statistics = np.vstack([statistics_of(state)[kept] for state in states])
    density = density_of(run.fit, run.shared)
    rng = np.random.default_rng([seed, 4])
    with run.fit.space.threads():
        values = density.draws(w, rng)
        noise = _noise_draws(run.fit, density, values, w, rng)
    acceptance, diverged, step_size, truncated = statistics.T
    diagnostics = Diagnostics(
        sampler,
        len(w),
        False,
        acceptance=float(acceptance.mean()),
        step_size=float(step_size.mean()),
        divergences=int(diverged.sum()),
        chains=len(states),
        truncated=int(truncated.sum()),
        trajectories=len(w) * density.thinning,
    )

    sampled = Sampled(run.fit, values.widened(run.fit.widening))
    lengths = [len(state["w"][kept]) for state in states]
    by_draw = {
        "chain": np.repeat(np.arange(len(states)), lengths),
        "acceptance_rate": acceptance,
        "diverging": diverged > 0,
        "step_size": step_size,
        "reached_max_treedepth": truncated > 0,
    }
    whole = Sampled(run.fit, with_first_stage(run.fit, sampled.draws, seed))
    posterior = SampledPosterior(whole, diagnostics, noise, statistics=by_draw)
    by_chain = np.split(_diagnosed(posterior, sampled), np.cumsum(lengths)[:-1])
    r_hat, ess = mixing(np.array([chain[: min(lengths)] for chain in by_chain]))
    diagnostics = replace(diagnostics, r_hat=r_hat, ess=ess)
    doubts = mixing_doubts(
        diagnostics, min(window.mean() for window in np.split(acceptance, np.cumsum(lengths)[:-1]))
    )
    unsampled = _unsampled_doubts(run.fit, sampled)
    if run.interrupted:
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                f"Interrupted with {len(w)} draws. Only a run with a `checkpoint` can be resumed.",
            )
        )
    posterior.diagnostics = replace(
        diagnostics,
        converged=run.fit.converged and not doubts,
        warnings=(*run.fit.warnings, *doubts, *unsampled),
    )
    return announced(posterior)


def _noise_draws(
    fit: Fit, density: Any, values: Draws, w: Array, rng: np.random.Generator
) -> dict[str, Array]:
    r, sampled = None, replace(values, offsets=None)
    if len(density.noise.models) > 1:
        space = Sampled(fit, sampled).drawn_space
        r = np.array([space.residuals(sampled.values(np.array([i]))[0]) for i in range(len(w))])
    return density.noise.draws(w[:, w.shape[1] - density.noise.size :], r, rng)


def _unsampled_doubts(fit: Fit, sampled: Sampled) -> list[str]:
    """Whether the process noise that the chains hold fixed, or leave out, would widen a band."""
    scalars = fit.state.prior.scalars
    with fit.space.threads():
        mixture = mixture_of(fit)
        if (
            mixture is None
            or not len(scalars)
            or mixture.probabilities.get(PROCESS_NOISE, 0) < 0.05
        ):
            return []
        wanted = mean_squares(mixture) * fit.state.prior.slopes(fit.state.z)[scalars] ** 2
    found = np.mean(sampled.draws.moves_of(scalars) ** 2, axis=0)
    if (ratio := np.sqrt(wanted / np.maximum(found, 1e-300)).max()) < 1.3:
        return []
    text = (
        "`hmc` holds the process noise at its estimate, and the doubt about that would make "
        f"intervals up to {ratio:.2g} times as wide. `laplace` and `ensemble` allow for it."
    )
    return [Doubt.of(DependentErrorsWarning, text)]


def _diagnosed(posterior: Posterior, source: Sampled) -> Array:
    """What must have mixed, shape (draws, quantities). Weights need not: many are equivalent."""
    draws, columns = source.draws, []
    for run in source.runs:
        points = np.unique(run.space.points, axis=0)
        points = points[spaced(len(points), max(_PROBES // len(source.runs), 3))]
        quantities = [SOLUTION_VALUES, *(("output", name) for name in run.inputs.in_equation())]
        # The offsets are independent draws, and would flatter the chains.
        sampled = replace(run.draws, offsets=None)
        columns.append(sampled.evaluate(run.evaluator, ("joined", *quantities), points))
    columns += [
        samples.draws for samples in (*posterior.parameters.values(), *posterior.noise.values())
    ]
    return np.hstack([column.reshape(len(draws), -1) for column in columns])
