"""The report of a fit that the integrator made, with what should not be trusted."""

import numpy as np

from .._messages import Doubt, listed
from ..estimation.shooting.error_models import likeliest, probabilities
from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.gaussian import prior_widths
from ..estimation.shooting.objective import Errors, Objective
from ..estimation.shooting.residuals import lack_of_fit, plain_misfits
from ..estimation.summary import FitReport, Status, number
from ..linalg.arrays import Array
from ..problem.noise import copied_rows
from ..problem.value import Problem
from ..warnings import (
    BoundWarning,
    ConvergenceWarning,
    DiscretizationWarning,
    IdentifiabilityWarning,
    LackOfFitWarning,
    LocalMinimumWarning,
    OutlierWarning,
    SetupWarning,
)

_REASONS = {
    Status.CONVERGED: ("no step would gain anything", ""),
    Status.STEP_LIMIT: ("it reached `max_steps`", "Raise `max_steps`."),
    Status.TIME_LIMIT: ("it reached `time_limit`", "Raise `time_limit`."),
    Status.STALLED: (
        "no step that it could find lowers the misfit",
        "Try other guesses, and smooth any jump in what is measured.",
    ),
}
_LOOSE = 0.3  # of its default prior's width, from which a parameter counts as not determined
_PUSHED = 3.0  # standard errors beyond a bound, at which the data would put a parameter
_INACCURATE = 0.3  # standard errors
_OUTLYING = 6.0  # robust standard deviations


def report(fit: ShootingFit) -> FitReport:
    objective, problem, minimum = fit.objective, fit.problem, fit.minimum
    names, errors = [sensor.name for sensor in problem.sensors], minimum.errors
    reason, remedy = _REASONS[fit.status]
    doubts = [Doubt.of(ConvergenceWarning, f"The fit did not converge: {reason}. {remedy}")] * bool(
        remedy
    )
    doubts += _misfit_doubts(fit) or _outlier_doubts(fit)
    doubts += (_undetermined_doubts(fit) or _rival_doubts(fit)) + _bound_doubts(fit)
    doubts += _repeated_doubts(objective)
    if fit.inaccuracy > _INACCURATE and fit.status is not Status.TIME_LIMIT:
        text = (
            f"The integrator's own error moves the answer by {fit.inaccuracy:.2g} standard errors. "
            "Lower `tolerance`. If the solution is chaotic, fit a shorter record."
        )
        doubts.append(Doubt.of(DiscretizationWarning, text))
    forces = process_noise(objective, errors)
    return FitReport(
        fit.status is Status.CONVERGED,
        reason,
        minimum.steps,
        dict(zip(names, plain_misfits(objective, fit.point.predictions.values).tolist())),
        dict(zip(names, noise_levels(objective, errors.levels).tolist())),
        {name: float(value) for name, value in shared(problem, fit.point.values).items()},
        {},
        tuple(doubts),
        status=fit.status,
        errors=probabilities(fit.models) if len(fit.models) > 1 else {},
        correlation_time={
            sensor.name: errors.correlation_time
            for sensor in problem.sensors
            if sensor.correlated and errors.correlation_time
        },
        process_noise={s.name: float(force) for s, force in zip(problem.states, forces) if force},
    )


def shared(problem: Problem, values: Array) -> dict[str, Array]:
    """The parameters that all runs share, by name. Leading axes of the values are draws."""
    pairs = zip(problem.parameters, problem.places[0])
    return {own.name: values[..., place] for own, place in pairs if not own.per_run}


def noise_levels(objective: Objective, levels: Array) -> Array:
    """As the user states them. Where a level differs from row to row, its RMS."""
    return levels * np.sqrt(np.bincount(objective.sensors, objective.given**2) / objective.counts)


def process_noise(objective: Objective, errors: Errors) -> Array:
    """For each state's highest derivative, the spread of its integral over a unit of time."""
    tops = np.cumsum([len(state.starts) for state in objective.problem.states]) - 1
    if errors.forcing is None:
        return np.zeros(len(tops))
    factors = errors.levels[objective.sensors] * objective.given / errors.forcing.levels
    return errors.forcing.forces[tops] * np.exp(np.log(factors).mean())


def _misfit_doubts(fit: ShootingFit) -> list[str]:
    if not (found := lack_of_fit(fit.objective, fit.minimum)):
        return []
    evidence = "; ".join(f"{name} {how}" for name, how in found.items())
    noise = "of another kind" if len(fit.models) > 1 else "not as stated (pass noise='auto')"
    text = (
        f"The model does not follow these data: {evidence}. So the bands are too narrow. The "
        f"equation may be wrong (run `diagnose`), a guess too far off, or the noise {noise}."
    )
    return [Doubt.of(LackOfFitWarning, text)]


def _outlier_doubts(fit: ShootingFit) -> list[str]:
    objective, doubts = fit.objective, []
    for sensor, rows in zip(fit.problem.sensors, objective.rows):
        sizes = abs(fit.minimum.squares.residuals[rows])
        far = rows[(sizes > _OUTLYING * np.median(sizes) / 0.6745) & (sizes > 3)]
        # Many far residuals are a sign of another kind of noise, and a few points have no bulk.
        if sensor.kind == "normal" and 0 < len(far) <= len(rows) / 15:
            times = number(fit.problem.stacked("times")[far[:5]], 4)
            text = (
                f"The values of {sensor.name} at {fit.problem.time} = {times} stand far out, and "
                "pull the fit. Check them, or pass a Noise of the kind 'robust' or "
                "'proportional'."
            )
            doubts.append(Doubt.of(OutlierWarning, text))
    return doubts


def _undetermined_doubts(fit: ShootingFit) -> list[str]:
    widths = prior_widths(fit.objective, fit.point)
    loose = (
        likeliest(fit.models).deviations > _LOOSE * widths
    ) & ~fit.objective.transform.has_prior
    if not (
        names := list(
            dict.fromkeys(repr(fit.problem.unknowns[i].name) for i in np.flatnonzero(loose))
        )
    ):
        return []
    text = (
        f"The data do not determine {listed(names)}, or only in a combination, so those values and "
        "bands mean little. Fix one in the equations, give it a prior, or measure more."
    )
    return [Doubt.of(IdentifiabilityWarning, text)]


def _rival_doubts(fit: ShootingFit) -> list[str]:
    shown = [
        ", ".join(
            f"{name} = {number(value, 4)}" for name, value in shared(fit.problem, own).items()
        )
        for own in fit.rivals
    ]
    text = (
        f"Another minimum fits the data about as well: {'; or '.join(shown)}. The bands hold for "
        "the reported one only. Choose between them with bounds or a prior, or measure more."
    )
    return [Doubt.of(LocalMinimumWarning, text)] * any(shown)


def _bound_doubts(fit: ShootingFit) -> list[str]:
    transform, best = fit.objective.transform, likeliest(fit.models)
    wanted, doubts = fit.point.values + best.shift, []
    for bounds, side in ((transform.lower, -1), (transform.upper, 1)):
        there = abs(fit.point.values - bounds) < 0.1 * best.deviations
        for i in np.flatnonzero(there & (side * (wanted - bounds) > _PUSHED * best.deviations)):
            text = (
                f"The data would take {fit.problem.unknowns[i].name!r} beyond its bound of "
                f"{bounds[i]:g}. Check the sign of its term, or give it a Parameter with wider "
                "bounds."
            )
            doubts.append(Doubt.of(BoundWarning, text))
    return doubts


def _repeated_doubts(objective: Objective) -> list[str]:
    doubts = []
    for index, sensor in enumerate(objective.problem.sensors):
        count = 0
        for run in objective.problem.runs:
            own = run.sensors == index
            if len(np.unique(times := run.times[own])) < len(times):
                count += int(copied_rows(times[:, None], run.values[own]).sum())
        text = (
            f"{count} rows of {sensor.name} repeat earlier ones exactly. Noisy replicates do not "
            "agree so well, so the bands, which count them as new evidence, are too narrow. Drop "
            "them."
        )
        doubts += [Doubt.of(SetupWarning, text)] * bool(count)
    return doubts
