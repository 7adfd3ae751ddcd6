"""The report of a fit that the integrator made, with what should not be trusted."""

from dataclasses import replace

import numpy as np

from .._messages import Doubt
from ..estimation.shooting.error_models import error_models, likeliest, probabilities
from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.linearisation import Linearisation
from ..estimation.shooting.objective import Errors, Objective
from ..estimation.shooting.residuals import is_exact, lack_of_fit, plain_misfits, seems_serial
from ..estimation.shooting.starts import ROUGH
from ..estimation.summary import INDEPENDENT, FitReport, Status, number, term_notes
from ..linalg.arrays import Array
from ..problem.likelihoods import NORMAL
from ..problem.statement import Statement, repetitions
from ..problem.value import Problem
from ..warnings import (
    ConvergenceWarning,
    DiscretizationWarning,
    LackOfFitWarning,
    LocalMinimumWarning,
)
from .common import (
    ABSORBED,
    NOT_FOLLOWED,
    OUT_OF_TIME,
    UNSEEN,
    dependent_errors,
    discounted,
    gross_outliers,
    isolated,
    on_a_bound,
    standing_out,
    undetermined,
)
from .variation import spreads_of, variation_doubts, variation_notes

_REASONS = {  # each with its warning
    Status.CONVERGED: ("no step would gain anything", ""),
    Status.STEP_LIMIT: ("it reached `max_steps`", "The fit did not converge. Raise `max_steps`."),
    Status.TIME_LIMIT: ("it reached `time_limit`", OUT_OF_TIME),
    Status.STALLED: (
        "no step that it could find lowers the misfit",
        "The fit did not converge: no step lowers the misfit. Try other guesses, and smooth any "
        "jump in what is measured.",
    ),
}
_LOOSE = 0.3  # of its default prior's width, from which a parameter counts as not determined
_PUSHED = 2.0  # standard errors beyond a bound of zero, at which the data would put a parameter
_TIED = 0.1  # with the others fixed, a parameter's standard error falls to this share of itself
_ALLOWED = 2.0  # nats: the cost within which a value belongs to the 95% interval
_INACCURATE = 0.3  # standard errors


def report(fit: ShootingFit, statement: Statement) -> FitReport:
    objective, problem, minimum = fit.objective, fit.problem, fit.minimum
    names, errors = [sensor.name for sensor in problem.sensors], minimum.errors
    reason, warning = _REASONS[fit.status]
    doubts = [*statement.doubts, *repeated_doubts(problem)]
    doubts += [Doubt.of(ConvergenceWarning, warning)] * bool(warning)
    doubts += misfit_doubts(fit) or dependence_doubts(fit) + outlier_doubts(fit)
    doubts += (undetermined_doubts(fit) or rival_doubts(fit)) + bound_doubts(fit)
    doubts += variation_doubts(fit, statement.problem)
    if fit.inaccuracy > _INACCURATE and fit.status is not Status.TIME_LIMIT:
        text = (
            f"The integrator's own error moves the answer by {fit.inaccuracy:.2g} standard errors. "
            "Lower `tolerance`. If the solution is chaotic, fit a shorter record."
        )
        doubts.append(Doubt.of(DiscretizationWarning, text))
    forces, met = process_noise(objective, errors), dict.fromkeys(statement.met, 0.0)
    steps = np.reshape(fit.history, (-1, len(names))).T.tolist()
    return FitReport(
        fit.status is Status.CONVERGED,
        reason,
        minimum.steps,
        met | dict(zip(names, plain_misfits(objective, fit.point.predictions.values).tolist())),
        dict(zip(names, noise_levels(objective, errors.levels).tolist())),
        {name: float(fit.point.values[place]) for name, place in problem.reported.items()},
        {name: [0.0] * len(fit.history) for name in met} | dict(zip(names, steps)),
        tuple(doubts),
        "that of an integrator",
        statement.has_a_net,
        outliers=outliers(fit),
        status=fit.status,
        errors=probabilities(fit.models),
        correlation_time={
            sensor.name: errors.correlation_time
            for sensor in problem.sensors
            if sensor.correlated and errors.correlation_time
        },
        process_noise={statement.force_name(i): float(q) for i, q in enumerate(forces) if q},
        notes=(
            *term_notes(fit.location, fit.overlapped),
            *scale_notes(problem),
            *variation_notes(fit),
        ),
        variation=spreads_of(fit),
        equations=fit.location.equations if fit.location else {},
        inputs=fit.location.inputs if fit.location else {},
    )


def scale_notes(problem: Problem) -> list[str]:
    """What the noise levels mean, if the data chose errors that are not additive."""
    meanings = {
        "lognormal": "proportional errors, so the noise is a share of the value",
        "root": "errors that grow as those of counts, so the noise is a factor on the value's root",
    }
    kinds = {sensor.kind for sensor in problem.sensors if sensor.any_scale}
    return [f"The data chose {meanings[kind]}." for kind in kinds & meanings.keys()]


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


def misfit_doubts(fit: ShootingFit) -> list[str]:
    if not (found := lack_of_fit(fit.objective, fit.minimum)):
        return []
    evidence = "; ".join(f"{name} {how}" for name, how in found.items())
    noise = "of another kind" if len(fit.models) > 1 else "not as stated (pass noise='auto')"
    text = (
        f"{NOT_FOLLOWED}: {evidence}. So the bands are too narrow. The "
        f"equation may be wrong (run `check`), a guess too far off, or the noise {noise}."
    )
    return [Doubt.of(LackOfFitWarning, text)]


def dependence_doubts(fit: ShootingFit) -> list[str]:
    """Whether errors that were taken for independent may not be, and would widen the intervals."""
    opened, free = with_open_errors(fit), fit.problem.free_places
    if opened is None or fit.status is not Status.CONVERGED or not fit.problem.reported:
        return []
    models = error_models(opened, fit.minimum, fit.tolerance)
    if (independent := probabilities(models)[INDEPENDENT]) > 0.9:
        return []
    squares = sum(model.weight * (model.deviations**2 + model.shift**2) for model in models)
    shown = np.intersect1d(free, list(fit.problem.reported.values()))
    ratio = np.max((np.sqrt(squares) / fit.models[0].deviations)[shown], initial=1.0)
    return dependent_errors(independent, ratio)


def with_open_errors(fit: ShootingFit) -> Objective | None:
    """As under noise="auto", if the user said nothing of the errors and neighbours look alike."""
    objective, problem = fit.objective, fit.problem
    unsaid = all(
        sensor.correlated is None and sensor.likelihood is NORMAL for sensor in problem.sensors
    )
    if not unsaid or problem.forced or is_exact(objective, fit.minimum):
        return None
    if not seems_serial(objective, fit.minimum):
        return None
    sensors = tuple(replace(s, correlated="auto", process_noise=True) for s in problem.sensors)
    return Objective(replace(problem, sensors=sensors), objective.sizes)


def outliers(fit: ShootingFit) -> dict[str, list[int]]:
    """By sensor, the rows of the user's arrays that are discounted, or should be."""
    objective, problem, found = fit.objective, fit.problem, {}
    r, misses = fit.minimum.squares.residuals, fit.point.predictions.values - objective.measured
    pools, times = np.unique(objective.leaders), problem.stacked("times")
    for leader in pools:
        rows, far = (
            np.flatnonzero(objective.leaders[objective.sensors] == leader),
            np.zeros(len(misses), bool),
        )
        if robust := problem.sensors[leader].kind == "robust":
            far[rows] = discounted(
                misses[rows] / fit.minimum.errors.levels[leader] / objective.given[rows]
            )
        else:
            far[rows] = standing_out(r[rows], len(problem.free_places), len(pools))
            far &= abs(misses) > 1e-3 * objective.spreads[objective.sensors]
        for index in np.unique(objective.sensors[far]):
            for flagged in (
                np.intersect1d(objective.rows[index], np.r_[run])
                for run in objective.integrator.rows
            ):
                if far[flagged].any() and not robust:
                    far[flagged] &= isolated(times[flagged, None], r[flagged])
            if (flagged := problem.stacked("rows")[far & (objective.sensors == index)]).size:
                found[problem.sensors[index].name] = sorted(flagged.tolist())
    return found


def outlier_doubts(fit: ShootingFit) -> list[str]:
    robust = {sensor.name for sensor in fit.problem.sensors if sensor.kind == "robust"}
    return gross_outliers({n: rows for n, rows in outliers(fit).items() if n not in robust})


def undetermined_doubts(fit: ShootingFit) -> list[str]:
    objective, best, problem = fit.objective, likeliest(fit.models), fit.problem
    free, values, has_prior = problem.free_places, fit.point.values, objective.transform.has_prior
    # A default prior is so wide that even a far narrower posterior says nothing.
    unseen = best.deviations > np.where(has_prior, 0.9, _LOOSE) * objective.prior_widths(fit.point)
    loose = (best.deviations > 0.5 * abs(values)) & ~has_prior
    correlation = (best.covariance / np.outer(best.deviations, best.deviations))[np.ix_(free, free)]
    alone = np.linalg.inv(correlation + 1e-12 * np.eye(len(free))).diagonal() ** -0.5
    names = {place: repr(name) for name, place in problem.reported.items() if place in free}
    tied = [i for i in names if loose[i] and alone[i] < _TIED]
    tied = tied if len(tied) > 1 else []
    unbounded = [i for i in names if loose[i] and i not in tied and _runs_away(fit, i)]
    rest = [i for i in free if unseen[i] and i not in (*tied, *unbounded)]
    # An initial value that is not determined mostly goes with a parameter that is not.
    shown = [names[i] for i in rest if i in names] or [
        repr(problem.unknowns[i].name) for i in rest if not (tied or unbounded)
    ]
    cause = ABSORBED if any(term.shares for term in problem.terms) else UNSEEN
    return undetermined(
        list(dict.fromkeys(shown)),
        cause,
        *([names[i] for i in group] for group in (tied, unbounded)),
    )


def _runs_away(fit: ShootingFit, place: int) -> bool:
    """Whether a parameter loses its effect as it grows, and the others can make up for that."""
    objective, errors, transform = fit.objective, fit.minimum.errors, fit.objective.transform

    def residuals(factor: float) -> Array | None:
        (values := fit.point.values.copy())[place] *= factor
        if not transform.lower[place] < values[place] < transform.upper[place]:
            return None
        point = objective.at(transform.inverse(values), errors, ROUGH, False)
        return objective.squares(point, errors).residuals if point else None

    if not fit.minimum.squares.jacobian[:, place].any() or (far := residuals(1e3)) is None:
        return False
    linear = Linearisation(objective, fit.point, errors, fit.tolerance, [place])
    left = linear.left + linear.projected(far - fit.minimum.squares.residuals)
    if not (left @ left - linear.left @ linear.left) / 2 < _ALLOWED:
        return False
    further = residuals(1e6)
    return further is not None and bool(np.linalg.norm(further - far) < 0.1)


def rival_doubts(fit: ShootingFit) -> list[str]:
    shown = [
        ", ".join(
            f"{name} = {number(rival[place], 4)}" for name, place in fit.problem.reported.items()
        )
        for rival in fit.rivals
    ]
    text = (
        f"Another minimum fits the data about as well: {'; or '.join(shown)}. The bands hold for "
        "the reported one only. Choose between them with bounds or a prior, or measure more."
    )
    return [Doubt.of(LocalMinimumWarning, text)] * any(shown)


def bound_doubts(fit: ShootingFit) -> list[str]:
    transform, best = fit.objective.transform, likeliest(fit.models)
    wanted, doubts = fit.point.values + best.shift, []
    for name, bounds, side in (("lower", transform.lower, -1), ("upper", transform.upper, 1)):
        there = abs(fit.point.values - bounds) < 0.3 * best.deviations
        pushed = side * (wanted - bounds) > _PUSHED * best.deviations * (bounds == 0)
        doubts += [
            on_a_bound(label, name, bounds[place])
            for label, place in fit.problem.reported.items()
            if there[place] and pushed[place]
        ]
    return doubts


def repeated_doubts(problem: Problem) -> list[str]:
    return repetitions(problem, "the bands, which count them as new evidence, are too narrow")
