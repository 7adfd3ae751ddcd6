"""What a fit tells its user: why it stopped, what misfit is left, and what not to trust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from .._messages import Tabular
from ..problem.arguments import Array
from .between import slips
from .fit import MET, Fit
from .linear import linearise
from .objective import Objective, Problem, State
from .residuals import Block

_REASONS = {
    "tolerance": "every term is met to the tolerance",
    "settled": "neither the fit nor its scales change any more",
    "stalled": "the misfit no longer falls",
    "steps": "it reached `max_steps`",
}


@dataclass(frozen=True, repr=False)
class FitReport(Tabular):
    """The outcome of `CorrectedModel.fit`.

    Attributes
    ----------
    converged : bool
        Whether the fit stopped by itself. A wrong equation can converge to a large misfit.
    reason : str
        Why it stopped.
    steps : int
        The number of Levenberg-Marquardt steps.
    misfit : dict
        The RMS residual of each term, in your units. A condition is named by its class and its
        position in your list, as in "Observations 0".
    noise : dict
        The noise of each noisy term: as estimated, or the RMS of what you gave.
    parameters : dict
        The fitted value of each parameter.
    history : dict
        The RMS residual of each term after each step; NaN before the term was switched on.
    warnings : tuple of str
        What should not be trusted, each with its remedy.
    """

    converged: bool
    reason: str
    steps: int
    misfit: dict[str, float]
    noise: dict[str, float]
    parameters: dict[str, Any]
    history: dict[str, list[float]]
    warnings: tuple[str, ...]

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        verdict = "converged" if self.converged else "did not converge"
        rows = [("term", "RMS misfit", "noise")] + [
            (name, f"{misfit:.3g}", f"{self.noise[name]:.3g}" if name in self.noise else "-")
            for name, misfit in self.misfit.items()
        ]
        notes = [f"{name} = {number(value)}" for name, value in self.parameters.items()]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        return f"The fit {verdict} in {self.steps} steps: {self.reason}.", rows, notes


def saved_report(header: Any) -> FitReport:
    """A report from a file's header."""
    return FitReport(**header | {"warnings": tuple(header["warnings"])})


def number(value: Any, digits: int = 5) -> str:
    """A scalar or a small array, to so many digits."""
    return ", ".join(f"{entry:.{digits}g}" for entry in np.ravel(value))


def misfits(blocks: Sequence[Block], r: Array) -> list[float]:
    """The RMS of each block; NaN for those beyond the end of r."""
    return [
        float(np.sqrt(np.mean(r[block.rows] ** 2))) if block.rows.stop <= len(r) else np.nan
        for block in blocks
    ]


def parameter_values(problem: Problem, values: Array) -> dict[str, Array]:
    """Each parameter in its own shape."""
    return {
        name: values[problem.layout.span(name)].reshape(tuple(variable.shape))
        for name, variable in problem.joint.parameter_variables.items()
    }


def noise_levels(problem: Problem, state: State) -> dict[str, float]:
    """The RMS noise of each noisy set of measurements."""
    levels = misfits(problem.blocks, state.sigma(problem.blocks))
    return {b.name: level for b, level in zip(problem.blocks, levels) if b.measured and not b.exact}


def report(problem: Problem, fit: Fit, history: Sequence[Sequence[float]]) -> FitReport:
    """Describe a fit."""
    state, names = fit.state, [block.name for block in problem.blocks]
    r = problem.residuals(state.values)
    doubts = setup_doubts(problem, state)
    if not fit.converged:
        doubts.append(f"The fit did not converge in {fit.steps} steps. Raise `max_steps`.")
    doubts += misfit_doubts(problem, fit, r) + slip_doubts(problem, state)
    doubts += [
        f"The data do not determine the parameter {name!r}: its value comes from the priors. A "
        "free discrepancy can absorb any parameter of the equation that it corrects. Fix the "
        "parameter, give it a prior, narrow the discrepancy's `inputs`, or add data."
        for name in _undetermined(problem, state)
    ]
    return FitReport(
        fit.converged,
        _REASONS[fit.stop],
        fit.steps,
        dict(zip(names, misfits(problem.blocks, r))),
        noise_levels(problem, state),
        {name: value.tolist() for name, value in parameter_values(problem, state.values).items()},
        {name: list(column) for name, column in zip(names, zip(*history))},
        tuple(doubts),
    )


def setup_doubts(problem: Problem, state: State) -> list[str]:
    """What spoils any fit of the problem as it is stated, whether or not its equation is right."""
    return _unlisted_doubts(problem) + _precision_doubts(problem, state)


def _unlisted_doubts(problem: Problem) -> list[str]:
    """Whether the problem reads variables that the user may take to be learned."""
    if not (held := problem.residuals.unlearned()):
        return []
    return [
        f"The problem uses {len(held)} trainable variable(s) that it does not learn, and "
        "they keep their values. List them in `unknowns`, or give them to `compile` as "
        "`external_trainable_variables` first."
    ]


def misfit_doubts(problem: Problem, fit: Fit, r: Array) -> list[str]:
    """The terms that are left further from zero than their noise or their size allows."""
    sigma, doubts = fit.state.sigma(problem.blocks), []
    unmet = []
    for block, size, misfit in zip(problem.blocks, fit.state.sizes, misfits(problem.blocks, r)):
        chi2 = np.sum((r / sigma)[block.rows] ** 2)
        if block.exact:
            if misfit > MET * size and (not problem.noisy or chi2 > 2 * block.size):
                unmet.append(f"{block.name} ({misfit / size:.1%} of its size)")
        elif block.measured and stats.chi2.sf(chi2, block.size) < 1e-4:
            doubts.append(
                f"{block.name} is missed by {np.sqrt(chi2 / block.size):.1f} times its noise. "
                "The equation may be wrong (run `check`), the noise understated (pass "
                "noise='unknown'), or the net too small."
            )
    if unmet:
        doubts.append(
            f"Terms that should be exact are not met: {', '.join(unmet)}. The equation may be "
            "wrong (run `check`), the data noisy (give their `noise`), or the net too small."
        )
    elif fit.limited:
        doubts.append(
            "The nets cannot hold the equation as closely as the noise calls for, so bands may "
            "be too wide. Use a larger net."
        )
    return doubts


def slip_doubts(problem: Problem, state: State) -> list[str]:
    """Whether the nets break an equation between its collocation points, enough to matter."""
    least = MET / 5 if problem.noisy else 2 * MET
    missed = [f"{n} ({miss:.1%})" for n, miss in slips(problem, state).items() if miss > least]
    if not missed:
        return []
    return [
        f"Between the collocation points the fit misses {', '.join(missed)} far more than at "
        "them, so its small misfit misleads. Add collocation points; the equation may be wrong."
    ]


def _precision_doubts(problem: Problem, state: State) -> list[str]:
    """Whether rounding blurs coordinates or values that vary little about a large offset."""
    columns = list(problem.residuals.points.T)
    columns += [
        np.ravel(problem.joint.data.bcs[block.condition].values)
        for block in problem.blocks
        if block.measured and block.size > 2
    ]
    offset = max([float(abs(c).max() / np.ptp(c)) for c in columns if np.ptp(c) > 0], default=0)
    noise = noise_levels(problem, state)
    relative = [
        noise[b.name] / size for b, size in zip(problem.blocks, state.sizes) if b.name in noise
    ]
    if problem.epsilon * offset <= max(3e-6, 0.01 * min(relative, default=0)):
        return []
    return [
        f"Coordinates or values are {offset:.0e} times as large as their range, and rounding "
        "blurs them. float64 is needed: call dde.config.set_default_float('float64') first, or "
        "subtract the offset."
    ]


def _undetermined(problem: Problem, state: State) -> list[str]:
    """Parameters that keep their prior's width, or widen when s is given a wider prior."""
    prior, layout = state.prior, problem.layout
    if not len(prior.scalars):
        return []

    def variances(widening: float) -> Array:
        amplitudes = prior.amplitudes.copy()
        for correction in problem.joint.corrections:
            amplitudes[np.unique(prior.group[layout.span(correction.name)])] *= widening
        wider, z = prior.with_amplitudes(amplitudes, state.z)
        linear = linearise(Objective(problem, replace(state, prior=wider)).jacobian(z))
        return linear.covariance(prior.scalars).diagonal()

    now = variances(1.0)
    loose = now > 0.8
    if problem.joint.corrections:
        wider = variances(30.0)
        loose |= (wider > 25 * now) | (wider > 0.8)
    flagged = np.zeros(layout.size, bool)
    flagged[prior.scalars] = loose
    return [name for name in problem.joint.parameters if flagged[layout.span(name)].any()]
