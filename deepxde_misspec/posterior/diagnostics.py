"""Whether a posterior can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._messages import Doubt, Tabular, of_kind
from ..linalg.arrays import Array
from ..warnings import ConvergenceWarning, MisspecWarning

R_HAT_LIMIT = 1.01  # as Vehtari and others (2021) advise
LEAST_ESS = 400.0  # likewise


@dataclass(frozen=True, repr=False)
class Diagnostics(Tabular):
    """How a posterior was made, and what went wrong if anything did.

    Attributes
    ----------
    method : str
        "ensemble", "hmc", "nuts", "laplace" or "simulate".
    draws : int
        The number of draws or members.
    converged : bool
        False if the draws should not be used as they are; `warnings` says why.
    warnings : tuple of str
        Each doubt, with its remedy. Some, such as an undetermined parameter, leave
        `converged` true.
    r_hat, ess : float or None
        For HMC: the largest rank-normalised R-hat and the least effective sample size, of the
        bulk or a tail, over the solution, the discrepancy, each Function, each parameter and each
        noise level. They must be at most 1.01 and at least 400.
    acceptance, step_size : float or None
        For HMC: the mean acceptance probability and step size after warm-up.
    divergences : int or None
        For HMC: the trajectories after warm-up whose energy blew up.
    truncated : int or None
        For HMC: those that were cut short, at NUTS's maximum tree depth of 8 or else at 128
        leapfrog steps. They slow the mixing, and bias nothing.
    trajectories : int or None
        For HMC: how many there were. A chain that is thinned has several for each draw.
    chains : int
        The number of chains. Their draws follow one another.
    retried, failed : int
        The members of an ensemble that were started again, and those that were left out.
        `failed` also counts the draws that `simulate` could not solve.
    """

    method: str
    draws: int
    converged: bool
    warnings: tuple[str, ...] = ()
    r_hat: float | None = None
    ess: float | None = None
    acceptance: float | None = None
    step_size: float | None = None
    divergences: int | None = None
    chains: int = 1
    retried: int = 0
    failed: int = 0
    truncated: int | None = None
    trajectories: int | None = None

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        rows = [("diagnostic", "value", "should be")]
        if self.r_hat is not None:
            rows += [
                ("largest R-hat", f"{self.r_hat:.3f}", f"at most {R_HAT_LIMIT}"),
                ("least effective size", f"{self.ess:.0f}", f"at least {LEAST_ESS:.0f}"),
                ("acceptance", f"{self.acceptance:.2f}", "0.6 to 0.95"),
                ("divergences", f"{self.divergences}", "0"),
            ]
            if self.truncated is not None:
                rows.append(("cut short", f"{self.truncated} of {self.trajectories}", "few"))
        elif self.method == "ensemble":
            rows += [("retried", f"{self.retried}", "few"), ("left out", f"{self.failed}", "0")]
        headline, notes = summary_of(self)
        return headline, rows if rows[1:] else [], notes


def inherited_doubts(diagnostics: Diagnostics, *kinds: type[MisspecWarning]) -> list[str]:
    """What a result that is made from a posterior repeats of its warnings."""
    text = "The posterior has not converged; see its diagnostics."
    unconverged = [] if diagnostics.converged else [Doubt.of(ConvergenceWarning, text)]
    return unconverged + of_kind(diagnostics.warnings, *kinds)


def summary_of(diagnostics: Diagnostics) -> tuple[str, list[str]]:
    """A headline, and the warnings as notes."""
    verdict = "converged" if diagnostics.converged else "NOT converged"
    headline = f"{diagnostics.method}: {diagnostics.draws} draws, {verdict}."
    return headline, [f"Warning: {warning}" for warning in diagnostics.warnings]


def mixing(draws: Array) -> tuple[float, float]:
    """The largest R-hat and the least effective size of draws (chains, draws, quantities)."""
    from arviz_stats.base import array_stats  # slow to import, and only HMC needs it

    if draws.shape[1] < 4 or not np.isfinite(draws).all():
        return np.inf, 0.0
    # A quantity that a hard constraint fixes has only rounding error to show.
    spread = np.ptp(draws, axis=(0, 1))
    draws = draws[..., spread > 1e-6 * np.abs(draws).max(axis=(0, 1))]
    if not draws.size:
        return np.inf, 0.0
    halves = (
        draws
        if len(draws) > 1
        else draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    )
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(halves, chain_axis=0, draw_axis=1)
        bulk = array_stats.ess(draws, chain_axis=0, draw_axis=1)
        ess = np.minimum(bulk, array_stats.ess(draws, 0, 1, method="tail", prob=(0.05, 0.95)))
    return float(np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf).max()), float(
        np.nan_to_num(ess).min()
    )


def mixing_doubts(diagnostics: Any, least_acceptance: float) -> list[str]:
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
