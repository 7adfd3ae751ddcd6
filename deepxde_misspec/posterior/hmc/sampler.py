"""A Bayesian PINN, sampled by Hamiltonian Monte Carlo."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ..._archive import PathLike
from ..._messages import Doubt, without_numpy_warnings
from ...backend.evaluation import SOLUTION_VALUES
from ...diagnostics.dependence import mean_squares
from ...estimation.errors.models import PROCESS_NOISE
from ...estimation.errors.selection import mixture_of
from ...estimation.result import Fit
from ...linalg.arrays import Array
from ...model.ode import ODE
from ...problem.arguments import as_choice, as_fraction, as_integer
from ...warnings import ConvergenceWarning, DependentErrorsWarning
from ..diagnostics import LEAST_ESS, R_HAT_LIMIT, Diagnostics, mixing
from ..draws import Draws, spaced
from ..gaussian.laplace import with_first_stage
from ..parallel import jobs
from ..posterior import Posterior, announced
from ..sampled import Sampled
from ..shooting import methods
from ..shooting.hmc import Settings
from .chain import Chain, density_of, statistics_of

_PROBES = 24  # points at which predictions are diagnosed


@without_numpy_warnings
def hmc(
    model: Any,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    *,
    warmup: int = 200,
    sampler: str = "hmc",
    prior: str = "scaled",
    leapfrog_steps: int | None = None,
    target_acceptance: float = 0.9,
    xla: bool = True,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the solution, the discrepancy, the unknowns and any unknown noise together.

    The paper's settings are `prior="standard", leapfrog_steps=50, target_acceptance=0.6,
    chains=1`. Where a spline would be slow to sample, your net may be sampled in its place, with a
    network for s.

    Parameters
    ----------
    model : CorrectedModel or Experiments, or a function that builds one
        It is fitted first if it needs it. A fitted model's weights are not changed.
    draws : int
        The draws that each chain keeps.
    chains : int
        The number of chains. Each starts from its own fit to a perturbed posterior.
    seed : int
        The same seed gives the same draws.
    warmup : int
        The transitions in which each chain tunes its step size. They are not kept.
    sampler : "hmc" or "nuts"
        Trajectories of a random length, or the No-U-Turn sampler.
    prior : "scaled" or "standard"
        The prior that `fit` chose from the data, or a standard normal on every weight.
    leapfrog_steps : int, optional
        A fixed number of steps for each trajectory. By default it follows the step size.
    target_acceptance : float
        What the step size is tuned for. Raise it if trajectories diverge.
    xla : bool
        Compile the sampler, where XLA can.
    executor : concurrent.futures.Executor, optional
        Runs the chains. For other processes `model` must be a function. By default they share
        this machine's cores.
    checkpoint : path, optional
        A file that keeps the draws so far. The same call resumes from it, and one with more
        `draws` extends it. Without one, Ctrl-C returns the draws that are finished.
    progress : bool
        Show a progress bar.
    """
    draws, chains = as_integer("draws", draws, 4), as_integer("chains", chains, 1)
    if leapfrog_steps is not None:
        leapfrog_steps = as_integer("leapfrog_steps", leapfrog_steps, 1)
        if sampler == "nuts":
            raise ValueError("NUTS chooses its own `leapfrog_steps`; leave that argument out.")
    warmup = as_integer("warmup", warmup)
    options = {
        "seed": as_integer("seed", seed),
        "warmup": warmup,
        "sampler": as_choice("sampler", sampler, ("hmc", "nuts")),
        "prior": as_choice("prior", prior, ("scaled", "standard")),
        "leapfrog_steps": leapfrog_steps,
        "target_acceptance": as_fraction("target_acceptance", target_acceptance),
        "xla": bool(xla),
    }
    if isinstance(model, ODE) and (sampler, prior, executor, checkpoint) == (
        "hmc",
        "scaled",
        None,
        None,
    ):
        settings = Settings(draws, chains, warmup, leapfrog_steps, target_acceptance)
        return methods.hmc(model, settings, seed, progress)  # type: ignore[return-value]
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
    posterior = Posterior(whole, diagnostics, noise, statistics=by_draw)
    by_chain = np.split(_diagnosed(posterior, sampled), np.cumsum(lengths)[:-1])
    r_hat, ess = mixing(np.array([own[: min(lengths)] for own in by_chain]))
    diagnostics = replace(diagnostics, r_hat=r_hat, ess=ess)
    doubts = _doubts(
        diagnostics, min(own.mean() for own in np.split(acceptance, np.cumsum(lengths)[:-1]))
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


def _doubts(diagnostics: Any, least_acceptance: float) -> list[str]:
    doubts = []
    if least_acceptance < 0.2:
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                f"A chain is stuck: it accepts {least_acceptance:.0%} of its moves. Raise `warmup` "
                "and `target_acceptance`, and check that the equation stays finite near the fit.",
            )
        )
    if diagnostics.r_hat > R_HAT_LIMIT or diagnostics.ess < LEAST_ESS:
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                f"HMC has not converged: R-hat is {diagnostics.r_hat:.3f} and the effective sample "
                f"size {diagnostics.ess:.0f}, where at most {R_HAT_LIMIT} and at least "
                f"{LEAST_ESS:.0f} are needed. Raise `draws`, or use `ensemble`, which suits exact "
                "data better." + _truncation(diagnostics),
            )
        )
    if diagnostics.divergences > 0.01 * diagnostics.trajectories:
        doubts.append(
            Doubt.of(
                ConvergenceWarning,
                f"{diagnostics.divergences} of {diagnostics.trajectories} trajectories diverged or "
                "were not finite, so the bands may be too narrow. Raise `target_acceptance` to "
                "0.95.",
            )
        )
    return doubts


def _truncation(diagnostics: Any) -> str:
    """A trajectory that is cut short slows the mixing and biases nothing, so it only explains."""
    if not diagnostics.truncated:
        return ""
    limit = "the maximum tree depth" if diagnostics.method == "nuts" else "the most leapfrog steps"
    return (
        f" {diagnostics.truncated} of {diagnostics.trajectories} trajectories were cut short at "
        f"{limit}, which slows the chains. For longer ones, lower `target_acceptance`, or set "
        "`leapfrog_steps` with sampler='hmc'."
    )
