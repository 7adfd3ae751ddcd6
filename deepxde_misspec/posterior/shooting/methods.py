"""`laplace`, `ensemble` and `hmc` for a model from `ode`. Their arguments are checked already."""

import numpy as np

from ..._messages import Doubt, announce, progress_bar
from ...estimation.shooting.fit import ShootingFit
from ...linalg.arrays import Array
from ...model.ode import ODE, fitted
from ...warnings import ConvergenceWarning
from ..diagnostics import LEAST_ESS, R_HAT_LIMIT, Diagnostics, mixing
from .draws import Draws
from .ensemble import ensemble_draws
from .hmc import Settings, hmc_draws
from .laplace import laplace_draws
from .posterior import ODEPosterior


def laplace(model: ODE, count: int, seed: int, progress: bool) -> ODEPosterior:
    fit, report = fitted(model, seed, progress)
    diagnostics = Diagnostics("laplace", count, report.converged, report.warnings)
    return _announced(model, fit, laplace_draws(fit, count, seed), diagnostics)


def ensemble(model: ODE, members: int, seed: int, max_steps: int, progress: bool) -> ODEPosterior:
    fit, report = fitted(model, seed, progress)
    with progress_bar("ensemble", members, progress, "member") as bar:
        draws = ensemble_draws(fit, members, seed, max_steps, bar.update)
    failed = members - len(draws.values)
    text = f"{failed} of {members} members did not converge. Raise `iterations`, or use `hmc`."
    if len(draws.values) < 2:
        raise FloatingPointError(text)
    doubts = (*report.warnings, *[Doubt.of(ConvergenceWarning, text)] * bool(failed))
    diagnostics = Diagnostics(
        "ensemble", members - failed, report.converged and not failed, doubts, failed=failed
    )
    return _announced(model, fit, draws, diagnostics)


def hmc(model: ODE, settings: Settings, seed: int, progress: bool) -> ODEPosterior:
    fit, report = fitted(model, seed, progress)
    with progress_bar(
        "hmc", settings.chains * (settings.warmup + settings.draws), progress, "draw"
    ) as bar:
        draws, statistics = hmc_draws(fit, settings, seed, bar.update)
    quantities = np.hstack([draws.values, draws.levels]).reshape(
        settings.chains, settings.draws, -1
    )
    r_hat, ess = mixing(quantities - quantities.mean(axis=(0, 1)))
    divergences, doubts = int(statistics["diverging"].sum()), []
    if r_hat > R_HAT_LIMIT or ess < LEAST_ESS:
        doubts.append(
            f"HMC has not converged: R-hat is {r_hat:.3f} and the effective sample size "
            f"{ess:.0f}, where at most {R_HAT_LIMIT} and at least {LEAST_ESS:.0f} are needed. "
            "Raise `draws`."
        )
    if divergences:
        doubts.append(
            f"{divergences} trajectories of HMC diverged, so it may miss a narrow part of the "
            "posterior. Raise `target_acceptance`."
        )
    diagnostics = Diagnostics(
        "hmc",
        len(draws.values),
        not doubts,
        (*report.warnings, *(Doubt.of(ConvergenceWarning, text) for text in doubts)),
        r_hat,
        ess,
        float(statistics["acceptance_rate"].mean()),
        float(statistics["step_size"].mean()),
        divergences,
        settings.chains,
        truncated=int(statistics["reached_max_treedepth"].sum()),
        trajectories=len(draws.values),
    )
    return _announced(model, fit, draws, diagnostics, statistics)


def _announced(
    model: ODE,
    fit: ShootingFit,
    draws: Draws,
    diagnostics: Diagnostics,
    statistics: dict[str, Array] | None = None,
) -> ODEPosterior:
    announce(diagnostics.warnings)
    return ODEPosterior(model, fit.objective, draws, diagnostics, statistics)
