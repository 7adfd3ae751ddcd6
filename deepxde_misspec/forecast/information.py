"""What the measurements of a plan are expected to tell (Lindley 1956), by Monte Carlo."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import entr, softmax

from ..linalg.arrays import Array
from ..posterior.base import Posterior
from ..posterior.sensors import Sensor

_OUTCOMES = 400  # that are imagined under each law
_FOLDS = 8  # of the cross-validation
_DOUBT = 0.003  # that the normal form has misled, which bounds the loss on one outcome
_MOST = 1000  # points, of which more are thinned and count the more
_PARTED = 2.0  # nats by which an outcome must favour the law that it came from
_HALF = 10.0  # nats about the free term, at which a plan counts as half new


class Outcomes:
    """Under each forecast the measurements are taken for normal, with its draws' moments."""

    def __init__(
        self,
        forecasts: Sequence[Any],
        sensors: list[Sensor],
        x: Array,
        rng: np.random.Generator,
    ) -> None:
        step = -(-len(x) // _MOST)
        self._sensors, self._x, self._rng = sensors, x[::step], rng
        self._solved = [i for i, forecast in enumerate(forecasts) if is_solved(forecast)]
        values = [self._measured(forecasts[index]) for index in self._solved]
        self._roots = [
            _noise_root(sensor, np.median(m, axis=0), self._x, rng) / np.sqrt(step)
            for sensor, m in zip(sensors, values[0] if values else ())
        ]
        white = list(map(self._whitened, values))
        # For the outcomes under each forecast, their log density under each.
        self._densities = [self._held_out(draws, white) for draws in white]

    def gain(self, weights: Array) -> float:
        """The mutual information of law and measurements, by Barber and Agakov's (2003) bound."""
        solved, others = weights[self._solved], np.delete(weights, self._solved)
        left = others.sum() * entr(others / (others.sum() or 1.0)).sum()
        for law, (weight, densities) in enumerate(zip(solved, self._densities)):
            after = softmax(np.log(solved) + densities, axis=1)[:, law]
            left -= weight * np.log(after + _DOUBT * (weight - after)).mean()
        return float(max(entr(weights).sum() - left, 0.0))

    def parted(self) -> list[int]:
        """The forecasts that most outcomes of the first would speak against."""
        if self._solved[:1] != [0]:
            return []
        odds = np.median(self._densities[0][:, :1] - self._densities[0], axis=0)
        return [index for index, log_odds in zip(self._solved, odds) if log_odds > _PARTED]

    def novelty(self, free: Any) -> float:
        """From 0 to 1: how much the plan tells of a free term, beyond what a repeat would.

        A repeat has no direction in which that term's forecast is less sure than a measurement.
        """
        if not (self._solved and is_solved(free)):
            return 0.0
        draws = self._whitened(self._measured(free))
        spreads = np.linalg.svd(draws - draws.mean(axis=0), compute_uv=False) / np.sqrt(len(draws))
        information = float(np.log(np.maximum(spreads / 2, 1.0)).sum())
        return information / (information + _HALF)

    def _measured(self, forecast: Posterior) -> list[Array]:
        return [np.nan_to_num(_read(forecast, sensor, self._x)) for sensor in self._sensors]

    def _whitened(self, values: list[Array]) -> Array:
        every = zip(self._roots, values)
        return np.hstack([linalg.solve_triangular(r, m.T, lower=True).T for r, m in every])

    def _held_out(self, draws: Array, every: list[Array]) -> Array:
        """No outcome is judged by its own draw, or equal laws would seem to differ."""
        found = []
        for fold in range(folds := min(_FOLDS, len(draws))):
            held, count = draws[fold::folds], _OUTCOMES // folds
            noise = self._rng.standard_normal((count, draws.shape[1]))
            outcomes = held[np.arange(count) % len(held)] + noise
            rests = (np.delete(other, np.s_[fold::folds], axis=0) for other in every)
            found.append(np.column_stack([_log_density(outcomes, rest) for rest in rests]))
        return np.vstack(found)


def is_solved(forecast: Any) -> bool:
    """Whether at least half of its draws are."""
    return bool(forecast and forecast.diagnostics.failed <= forecast.diagnostics.draws)


def _read(forecast: Posterior, sensor: Sensor, x: Array) -> Array:
    kind, which = sensor.measures
    if kind == "reading":
        return forecast.reading(x, *which)  # type: ignore[attr-defined]
    if kind == "operator":
        return forecast.predict(x, which).draws[..., 0]
    return (forecast.predict(x) if kind == "solution" else forecast.predict_source(x)).draws[
        ..., which
    ]


def _noise_root(sensor: Sensor, values: Array, x: Array, rng: np.random.Generator) -> Array:
    """The Cholesky factor of the covariance of a sensor's errors, about these values."""
    repeated, level = np.tile(values, (_OUTCOMES, 1)), np.median(sensor.levels)
    drawn = sensor.likelihood.drawn(repeated, np.full((_OUTCOMES, 1), level), rng)
    # Where a value is censored or zero, its error would seem to vanish.
    spread = np.maximum(drawn.std(axis=0), 0.3 * np.median(drawn.std(axis=0)) or level)
    correlation = np.eye(len(x))
    if memory := np.median(sensor.memory):
        together = (x[:, None, :-1] == x[:, :-1]).all(axis=2)
        gaps = abs(x[:, -1:] - x[:, -1]) / min(memory, 10 * np.ptp(x[:, -1]) or 1.0)
        correlation = together * np.exp(-gaps) + 1e-9 * correlation
    return spread[:, None] * np.linalg.cholesky(correlation)


def _log_density(outcomes: Array, draws: Array) -> Array:
    """But for a constant: that of a normal with the draws' moments, plus white noise."""
    _, spreads, axes = np.linalg.svd((draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1), False)
    along = (gaps := outcomes - draws.mean(axis=0)) @ axes.T
    squares = np.sum((gaps - along @ axes) ** 2, axis=1) + np.sum(
        along**2 / (1 + spreads**2), axis=1
    )
    return -(squares + np.log1p(spreads**2).sum()) / 2
