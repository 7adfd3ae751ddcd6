"""Which experiment would best tell the laws apart: the expected gain of information."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import entr, softmax

from .._messages import Doubt, Tabular, announce, progress_bar, without_numpy_warnings
from ..hypotheses.results import (
    Hypotheses,
    Hypothesis,
    laws_behind,
    leading_members,
    source_of,
    unexplained_share,
)
from ..linalg.arrays import Array
from ..posterior.base import Posterior
from ..posterior.sensors import Sensor
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_integer
from ..symbolic.laws import Laws, free_posterior, leading_posteriors
from ..warnings import ConvergenceWarning, LackOfFitWarning
from .integrated import IntegratedPlans
from .simulate import ONLY_INTEGRATED, by_collocation

_LAWS, _DRAWS = 8, 40
_OUTCOMES = 400  # that are imagined under each law
_MOST = 1000  # points, of which more are thinned and count the more
_USELESS = 0.02  # nats


@dataclass(frozen=True, repr=False)
class Suggestion(Tabular):
    """The outcome of `suggest`.

    Attributes
    ----------
    gains : ndarray
        For each plan, the information about the law that it is expected to give, in nats. A plan
        that decides between two equal laws gives 0.69.
    best : int
        The index of the plan with the largest gain.
    entropy : float
        The doubt about the law that there is now. No gain can be larger.
    warnings : tuple of str
        What should not be trusted.
    """

    gains: Array
    best: int
    entropy: float
    warnings: tuple[str, ...] = ()

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        gain = self.gains[self.best]
        share = gain / (self.entropy or 1)
        headline = f"Plan {self.best} is expected to remove {share:.0%} of the doubt about the law."
        if gain < _USELESS:
            sure = self.entropy < 5 * _USELESS
            headline = (
                "One law has nearly all the weight." if sure else "No plan tells the laws apart."
            )
        rows = [("plan", "gain (nats)"), *((str(i), f"{g:.3f}") for i, g in enumerate(self.gains))]
        return headline, rows, [f"Warning: {warning}" for warning in self.warnings]


@without_numpy_warnings
def suggest(
    laws: Laws | Hypotheses | Hypothesis,
    plans: Sequence[Any],
    points: Any,
    seed: int = 0,
    *,
    progress: bool = True,
) -> Suggestion:
    """Which of several experiments would tell most about which law is right.

    Each plan is solved under each of the leading laws, with the doubt about their constants, and
    measured with the sensors and the noise of the fitted data.

    Parameters
    ----------
    laws : Laws, Hypotheses or Hypothesis
        What `discover` or `compare` returns, or a `Diagnosis`'s `hypotheses` or `laws`.
    plans : list of dde.data.PDE or dde.data.TimePDE, or of tables
        Problems as `simulate` takes them: other initial values, inputs or time spans.
    points : array_like, shape (N, dimension) or (N,)
        Where each plan would be measured; or a list with such an array for each plan.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    if isinstance(laws, Hypotheses | Hypothesis):
        behind = laws_behind(laws)
        laws = behind if isinstance(behind, Laws) else laws
    elif not isinstance(laws, Laws):
        raise TypeError(
            f"`laws` is {type(laws).__name__}; expected all that `discover` returns, or hypotheses."
        )
    if not isinstance(plans, list | tuple) or not plans:
        raise TypeError(
            "`plans` must be a list of one problem or more, such as [dde.data.PDE(...)]."
        )
    seed = as_integer("seed", seed)
    planner, leading = _planner(laws, plans, seed, rng := np.random.default_rng(seed))
    places, (posteriors, shares) = planner.points(plans, points), zip(*leading)
    weights, sensors = np.array(shares) / sum(shares), _distinct(planner.sensors(posteriors[0]))
    if not sensors:
        raise ValueError(
            "The fitted data are exact, so any difference between the laws would decide. Give the "
            "Observations the `noise` of your sensors."
        )
    gains, doubts = [], []
    with progress_bar("suggest", len(plans) * len(posteriors) * _DRAWS, progress, "draw") as bar:
        for number, (plan, x) in enumerate(zip(plans, places)):
            forecasts = planner.forecasts(posteriors, plan, x, _DRAWS, rng, bar.update)
            gains.append(_gain(forecasts, weights, sensors, x, rng))
            if any(own.diagnostics.failed > _DRAWS / 2 for own in forecasts):
                text = (
                    f"Plan {number} has no solution to its end under some of the laws, which "
                    "counts as telling them from the others. Shorten it if a blow-up would do "
                    "harm."
                )
                doubts.append(Doubt.of(ConvergenceWarning, text))
    if (laws.unexplained if isinstance(laws, Laws) else unexplained_share(laws)) > 0.5:
        text = (
            "Probably none of the laws is right, and the gains are about these laws alone. Prefer "
            "a plan that takes the inputs over a wide range."
        )
        doubts.append(Doubt.of(LackOfFitWarning, text))
    announce(doubts)
    return Suggestion(
        np.array(gains), int(np.argmax(gains)), float(entr(weights).sum()), tuple(doubts)
    )


def _planner(
    laws: Any, plans: Sequence[Any], seed: int, rng: np.random.Generator
) -> tuple[Any, list[tuple[Posterior, float]]]:
    """What solves the plans, and the leading posteriors with their weights."""
    leading = [] if isinstance(laws, Laws) else leading_members(laws, _LAWS)
    members = [(source_of(own).posterior, weight) for own, weight in leading]
    free = members[0][0] if members else free_posterior(laws)
    planner: Any = IntegratedPlans(free) if isinstance(free, IntegratedPosterior) else None
    if not (planner and all(map(planner.solves, plans))):
        if members:
            raise ValueError(ONLY_INTEGRATED)
        from .traced import TracedPlans

        laws, planner = by_collocation(laws, seed) if planner else laws, TracedPlans()
    return planner, members or leading_posteriors(laws, _LAWS, rng)


def _distinct(sensors: list[Sensor]) -> list[Sensor]:
    """Runs that measure one quantity have one sensor."""
    return list(
        {
            own.measures: own
            for own in sorted(sensors, key=lambda own: own.count)
            if own.measures[0]
        }.values()
    )


def _gain(
    forecasts: list[Posterior],
    weights: Array,
    sensors: list[Sensor],
    x: Array,
    rng: np.random.Generator,
) -> float:
    """The mutual information of the law and the measurements, by Monte Carlo.

    Under each law the measurements are taken for normal, with the draws' mean and covariance.
    """
    step = -(-len(x) // _MOST)
    solved = [i for i, own in enumerate(forecasts) if own.diagnostics.failed <= _DRAWS / 2]
    values = [[_measured(forecasts[i], own, x[::step]) for own in sensors] for i in solved]
    left = (1 - weights[solved].sum()) * entr(_normalised(np.delete(weights, solved))).sum()
    if solved:
        roots = [
            _noise_root(own, np.median(m, axis=0), x[::step], rng) / np.sqrt(step)
            for own, m in zip(sensors, values[0])
        ]
        white = [
            np.hstack([linalg.solve_triangular(r, m.T, lower=True).T for r, m in zip(roots, own)])
            for own in values
        ]
        for weight, draws in zip(weights[solved], white):
            outcomes = draws[np.arange(_OUTCOMES) % len(draws)] + rng.standard_normal(
                (_OUTCOMES, draws.shape[1])
            )
            odds = np.log(weights[solved]) + np.column_stack(
                [_log_density(outcomes, own) for own in white]
            )
            left += weight * entr(softmax(odds, axis=1)).sum(axis=1).mean()
    return float(max(entr(weights).sum() - left, 0.0))


def _normalised(weights: Array) -> Array:
    return weights / (weights.sum() or 1.0)


def _measured(forecast: Posterior, sensor: Sensor, x: Array) -> Array:
    kind, which = sensor.measures
    if kind == "expression":
        return forecast.at(x, [which])[..., 0]  # type: ignore[attr-defined]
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
