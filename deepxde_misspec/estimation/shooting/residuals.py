"""Whether the residuals of a fit are noise."""

import numpy as np
from scipy import special

from ...linalg.arrays import Array, rms
from ..summary import INDEPENDENT
from .descent import Minimum
from .objective import Objective

_LEVEL = 1e-3  # for each of the tests, over all sensors
_EXACT = 1e-5  # against the values' spread: a misfit that is the rounding of exact data
_NO_SIGNAL = 0.8  # likewise, a misfit from which a fit explains next to nothing


def plain_misfits(objective: Objective, predictions: Array) -> Array:
    """The RMS of each sensor's residuals, in its own units."""
    found = []
    for sensor, rows in zip(objective.problem.sensors, objective.rows):
        misses = sensor.likelihood.recorded(predictions[rows]) - objective.measured[rows]
        found.append(rms(misses) if len(rows) else 0.0)
    return np.array(found)


def misfit_share(objective: Objective, minimum: Minimum) -> float:
    """The worst of the sensors' misfits, against the spread of its values."""
    shares = plain_misfits(objective, minimum.point.predictions.values) / objective.spreads
    return float(max(shares[objective.counts > 2], default=0.0))


def is_exact(objective: Objective, minimum: Minimum) -> bool:
    misfits = plain_misfits(objective, minimum.point.predictions.values)
    return bool(np.all(misfits < _EXACT * objective.spreads))


def beyond_noise(objective: Objective, minimum: Minimum) -> Array:
    """A mask of the measurements of the sensors that are missed by more than their given noise."""
    squares = np.bincount(
        objective.sensors, minimum.squares.residuals[: len(objective.sensors)] ** 2
    )
    unlikely = special.chdtrc(objective.counts, squares) < _LEVEL / max(len(squares), 10)
    return (unlikely & ~objective.estimated)[objective.sensors]


def seems_serial(objective: Objective, minimum: Minimum) -> bool:
    """A first look at whether neighbouring residuals are alike."""
    previous, gaps = objective.neighbours
    r, linked = minimum.squares.residuals[: len(gaps)], np.isfinite(gaps)
    if linked.sum() <= 5:
        return False
    # Each parameter takes about one from the sum, in the mean.
    products = (r * r[previous])[linked].sum() / np.mean(r[linked] ** 2)
    return bool(products + len(objective.problem.free_places) > np.sqrt(linked.sum()))


def lack_of_fit(objective: Objective, minimum: Minimum) -> dict[str, str]:
    """The sensors that a fit does not follow, each with the evidence."""
    residuals, (previous, gaps) = minimum.squares.residuals, objective.neighbours
    shares = plain_misfits(objective, minimum.point.predictions.values) / objective.spreads
    level, found, plain = _LEVEL / len(shares), {}, minimum.errors.family == INDEPENDENT
    for index, (sensor, rows, share) in enumerate(
        zip(objective.problem.sensors, objective.rows, shares)
    ):
        of_sensor, later = residuals[rows], rows[np.isfinite(gaps[rows])]
        # What is left of data that have less noise than stated, or none, is smooth and harmless.
        if share < _EXACT or rms(of_sensor) < 0.6:
            continue
        if not sensor.estimated and special.chdtrc(len(of_sensor), of_sensor @ of_sensor) < level:
            found[sensor.name] = f"is missed by {rms(of_sensor):.1f} times its noise"
        elif (
            plain
            and sensor.estimated
            and (ratio := _over_scatter(objective, minimum, index, level))
        ):
            found[sensor.name] = f"is missed by {ratio:.1f} times the scatter of its own values"
        elif correlation := _correlation(residuals[previous[later]], residuals[later], level):
            found[sensor.name] = f"has residuals with a correlation of {correlation:.2f}"
        elif share > _NO_SIGNAL and _varies_smoothly(
            objective.measured, previous[later], later, level
        ):
            found[sensor.name] = "is missed by about as much as it varies"
    if not found and len(shares) > 1 < len(objective.problem.runs) and shares.max() > _EXACT:
        later = np.flatnonzero(np.isfinite(gaps))  # short runs tell only together
        correlation = _correlation(residuals[previous[later]], residuals[later], _LEVEL)
        if correlation and rms(residuals) > 0.6:
            found["the whole"] = f"has residuals with a correlation of {correlation:.2f}"
    return found


def _over_scatter(objective: Objective, minimum: Minimum, index: int, level: float) -> float:
    """A sensor's noise over its values' local scatter, if chance would rarely give as much."""
    misfit = minimum.errors.levels[index]
    for scatter, freedom in (
        objective.differences[index][:2]
        if objective.problem.sensors[index].kind == "normal"
        else ()
    ):
        if scatter and special.chdtr(freedom, freedom * (scatter / misfit) ** 2) < level / 2:
            return float(misfit / scatter)
    return 0.0


def _varies_smoothly(values: Array, earlier: Array, later: Array, level: float) -> bool:
    middle = values[later].mean() if len(later) else 0.0
    return bool(_correlation(values[earlier] - middle, values[later] - middle, 10 * level))


def serial_p_value(objective: Objective, minimum: Minimum) -> float:
    """The chance that independent errors leave neighbouring residuals so alike."""
    r, (previous, gaps) = minimum.squares.residuals, objective.neighbours
    later = np.flatnonzero(np.isfinite(gaps))
    if is_exact(objective, minimum) or rms(r) < 0.6:  # less than the noise, and so harmless
        return 1.0
    return _serial(r[previous[later]], r[later])[1]


def _correlation(earlier: Array, later: Array, level: float) -> float:
    """That of neighbours, if chance would rarely give as much; else zero."""
    correlation, p = _serial(earlier, later)
    return correlation if p < level else 0.0


def _serial(earlier: Array, later: Array) -> tuple[float, float]:
    """The correlation of neighbours, and its p-value."""
    if len(later) < 5 or not later.any():
        return 0.0, 1.0
    correlation = float(2 * (earlier @ later) / (earlier @ earlier + later @ later))
    shape = len(later) / 2  # under independence it is close to a symmetric beta variable
    return correlation, float(special.betainc(shape, shape, (1 - correlation) / 2))
