"""Which experiment would best tell the laws apart: the expected gain of information."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import entr

from .._backend import native
from .._messages import Doubt, Tabular, announce, progress_bar, without_numpy_warnings
from ..hypotheses.results import (
    Hypotheses,
    Hypothesis,
    laws_behind,
    leading_members,
    search_behind,
    source_of,
    summary_of,
    unexplained_share,
)
from ..hypotheses.table import UNEXPLAINED
from ..linalg.arrays import Array
from ..posterior.base import Posterior
from ..posterior.sensors import Sensor
from ..posterior.shooting.posterior import IntegratedPosterior
from ..problem.arguments import as_integer
from ..symbolic.laws import Laws, free_posterior, leading_posteriors
from ..warnings import ConvergenceWarning, LackOfFitWarning
from .information import Outcomes, is_solved
from .plans import IntegratedPlans
from .proposals import Proposal, proposals
from .simulate import ONLY_INTEGRATED, by_collocation

_LAWS, _DRAWS = 8, 40  # the most that are weighed, and the draws of each
_OPEN = 0.3  # nats: the doubt about what lies outside the data, where every law may fail
_USELESS = 0.02  # nats
_BLOWS_UP = (
    "Plan {} has no solution to its end under some of the laws, which counts as telling them from "
    "the others. Shorten it if a blow-up would do harm."
)
_NONE_IS_RIGHT = (
    "Probably none of the laws is right, so what parts them says little. Prefer a plan that takes "
    "the inputs over a wide range."
)


@dataclass(frozen=True, repr=False)
class Suggestion(Tabular):
    """The outcome of `suggest`.

    Attributes
    ----------
    gains : ndarray
        For each plan, the information about the law that it is expected to give, in nats. A plan
        that decides between two equal laws gives 0.69. One that leaves the range of the data gives
        up to 0.3 more, by what it would tell of a free term.
    best : int
        The index of the plan with the largest gain.
    entropy : float
        The doubt about the law that there is now. No gain can be larger.
    warnings : tuple of str
        What should not be trusted.
    plans : tuple
        Those that were weighed: yours, or else a `Proposal` for each.
    sentence : str
        What the best plan is, and what it would decide.
    """

    gains: Array
    best: int
    entropy: float
    warnings: tuple[str, ...] = ()
    plans: tuple[Any, ...] = ()
    sentence: str = ""
    _parted: tuple[int, ...] = ()  # the laws that the best plan would tell from the first

    def _table(self) -> tuple[str, Sequence[Sequence[str]], Sequence[str]]:
        gain = self.gains[self.best]
        share = gain / (self.entropy or 1)
        headline = f"Plan {self.best} is expected to remove {share:.0%} of the doubt about the law."
        if gain < _USELESS:
            sure = self.entropy < 5 * _USELESS
            headline = (
                "One law has nearly all the weight." if sure else "No plan tells the laws apart."
            )
        names = [
            f"{i} {getattr(plan, 'description', '')}".strip() for i, plan in enumerate(self.plans)
        ]
        rows = [("plan", "gain (nats)"), *((n, f"{g:.3f}") for n, g in zip(names, self.gains))]
        notes = [self.sentence] * bool(self.sentence)
        return headline, rows, notes + [f"Warning: {warning}" for warning in self.warnings]


def parted_by(suggestion: Suggestion) -> tuple[int, ...]:
    return suggestion._parted  # noqa: SLF001


@without_numpy_warnings
def suggest(
    laws: Laws | Hypotheses | Hypothesis,
    plans: Sequence[Any] | None = None,
    points: Any = None,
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
    plans : list of dde.data.PDE or dde.data.TimePDE, or of tables, optional
        Problems as `simulate` takes them: other initial values, inputs or time spans. For an
        initial value problem it can propose its own: another start or input, a longer or a denser
        record, or another state to measure.
    points : array_like, shape (N, dimension) or (N,), optional
        Where each plan would be measured; or a list with such an array for each plan. It is needed
        with your own plans.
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
    if plans is not None and not (isinstance(plans, list | tuple) and plans):
        raise TypeError(
            "`plans` must be a list of one problem or more, such as [dde.data.PDE(...)]."
        )
    if plans is not None and points is None and not all(isinstance(p, Proposal) for p in plans):
        raise TypeError("`points` is missing; expected where each of the `plans` is measured.")
    found = suggestion(laws, native(plans), points, as_integer("seed", seed), progress)
    found = replace(found, plans=tuple(plans or found.plans))
    announce(found.warnings)
    return found


def suggestion(
    laws: Any, plans: Sequence[Any] | None, points: Any, seed: int, progress: bool
) -> Suggestion:
    """Its warnings are not announced."""
    rng = np.random.default_rng(seed)
    planner, plans, leading, free = _planner(laws, plans, seed, rng)
    places, (posteriors, shares, names) = planner.points(plans, points), zip(*leading)
    weights, sensors = np.array(shares) / sum(shares), _distinct(planner.sensors(posteriors[0]))
    if not sensors:
        raise ValueError(
            "The fitted data are exact, so any difference between the laws would decide. Give the "
            "Observations the `noise` of your sensors."
        )
    gains, novelties, parted, doubts = [], [], [], []
    with progress_bar("suggest", len(plans) * len(posteriors) * _DRAWS, progress, "draw") as bar:
        for number, (plan, x) in enumerate(zip(plans, places)):
            forecasts = planner.forecasts(posteriors, plan, x, _DRAWS, rng, bar.update)
            proposed = isinstance(plan, Proposal)
            further = planner.further_sensors(plan, posteriors[0]) if proposed else []
            outcomes = Outcomes(forecasts, sensors + further, x, rng)
            unknown = free and planner.forecasts([free], plan, x, _DRAWS, rng, bool)[0]
            novelties.append(outcomes.novelty(unknown))
            gains.append(outcomes.gain(weights) + _OPEN * novelties[-1])
            parted.append(outcomes.parted())
            if proposed and not is_solved(forecasts[0]):  # nobody has asked for a blow-up
                gains[-1] = 0.0
            elif not (proposed or all(map(is_solved, forecasts))):
                doubts.append(Doubt.of(ConvergenceWarning, _BLOWS_UP.format(number)))
    if (laws.unexplained if isinstance(laws, Laws) else unexplained_share(laws)) > 0.5:
        doubts.append(Doubt.of(LackOfFitWarning, _NONE_IS_RIGHT))
    best = int(np.argmax(np.round(gains, 6)))  # of several that remove all doubt, the first
    entropy = float(entr(weights).sum()) + _OPEN * any(novelties)
    subject = getattr(plans[best], "description", f"Plan {best}")
    sentence = _sentence(subject, [names[i] for i in (0, *parted[best])], novelties[best])
    return Suggestion(
        np.array(gains), best, entropy, tuple(doubts), tuple(plans), sentence, tuple(parted[best])
    )


def _sentence(subject: str, names: list[str], novelty: float) -> str:
    """`names` are those of the first law, and of those that the plan would tell from it."""
    names = [names[0], *sorted(names[1:], key=lambda name: name.startswith(names[0]))]
    more = f", and from {len(names) - 2} more" * (len(names) > 2)
    if names[1:] and all(names):
        return f"{subject} would tell {names[0]!r} from {names[1]!r}{more}."
    if names[1:]:
        return f"{subject} would tell the first law from {len(names) - 1} of the others."
    if novelty > 0.1:
        return f"{subject} would test the equation outside the range of the data."
    return f"{subject} would decide nothing by itself, and mostly narrow the estimates."


def _planner(
    laws: Any, plans: Sequence[Any] | None, seed: int, rng: np.random.Generator
) -> tuple[Any, Sequence[Any], list[tuple[Posterior, float, str]], Posterior | None]:
    """The plans' solver, the plans, the leading posteriors (weighted, named), the free term."""
    members, free = list[tuple[Any, float, str]](), None
    if isinstance(laws, Laws):
        first = free = free_posterior(laws)
    else:
        leading = leading_members(laws, _LAWS)
        members = [
            (source_of(member).posterior, weight, _name_of(member, leading[0][0]))
            for member, weight in leading
        ]
        first, (laws, free) = members[0][0], search_behind(laws)
    if isinstance(first, IntegratedPosterior):
        rivals = [posterior.problem for posterior, *_ in members]
        planner, plans = IntegratedPlans(first), plans or proposals(first, rivals)
        if all(map(planner.solves, plans)):
            members = members or [(*pair, "") for pair in leading_posteriors(laws, _LAWS, rng)]
            return planner, plans, members, free if free and _has_a_term(free) else None
        laws = laws and by_collocation(laws, seed)
    if not plans:
        raise TypeError(
            "`plans` is missing; they are proposed only for an initial value problem. Give a list "
            "of problems, such as [dde.data.TimePDE(...)], and the `points` to measure at."
        )
    if not laws:
        raise ValueError(ONLY_INTEGRATED)
    from .traced import TracedPlans

    return (
        TracedPlans(),
        plans,
        [(*pair, "") for pair in leading_posteriors(laws, _LAWS, rng)],
        None,
    )


def _name_of(member: Hypothesis, first: Hypothesis) -> str:
    """Its edits alone, if those tell it from the first."""
    ours, theirs = (
        [edit for edit in summary_of(hypothesis).edits if edit != UNEXPLAINED]
        for hypothesis in (member, first)
    )
    return ". ".join(ours) if ours and (member is first or ours != theirs) else member.description


def _has_a_term(posterior: Any) -> bool:
    return any(term.source_of is None for term in posterior.problem.terms)


def _distinct(sensors: list[Sensor]) -> list[Sensor]:
    """Runs that measure one quantity have one sensor."""
    return list(
        {
            distinct.measures: distinct
            for distinct in sorted(sensors, key=lambda sensor: sensor.count)
            if distinct.measures[0]
        }.values()
    )
