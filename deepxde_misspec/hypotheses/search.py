"""The stepwise search: screen the edits of a problem, refit the promising ones, and go on."""

from collections import Counter
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._deadline import out_of_time
from ..estimation.shooting.bases import carried, with_constants, without_discrepancies
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.residuals import is_exact, lack_of_fit, misfit_share, plain_misfits
from ..estimation.shooting.scales import in_scale, scale_of
from ..estimation.shooting.terms import NEAR, Trial, steered
from ..expression.graph import Node
from ..linalg.arrays import Array
from ..problem.magnitudes import magnitudes
from ..problem.value import Problem
from .draft import Words
from .evidence import Weighed, retuned, weighed
from .refits import Refit, off_their_bounds, results_of
from .runs import dependences, variations
from .scene import IntegratedScene
from .screening import KINDS, Proposal, proposals

T = TypeVar("T")
_FURTHER = np.log(0.3)  # the prior of one more edit, against none
_DEPTH, _BEAM = 3, 2  # edits in a row, and the candidates that each round goes on from
_WINDOW = 9.0  # nats behind the best, within which a model is edited further
_FINALISTS = 14  # that are weighed under every model of the errors
_LED = 8  # edits that are led in, where the problem itself is far from its data
_REMOVED = 0.1  # the share of the misfit that a further edit must remove
# For a sweep of so many operations, the places in which each mechanism is refitted.
_BREADTH = ((3_000, 3), (30_000, 2), (np.inf, 1))
_DESCRIBED, _MOST_VARYING = 3, 5  # candidates whose runs are described anew, and the steps of that
_FOLLOWS = 0.3  # the prior of a parameter that follows a column, against none
_MIXED = 3  # further edits that are refitted beside random effects
_PROMISING = 4.0  # the nats that a first one must promise there: about its cost in prior
_TOLD = 3.0  # nats by which the user's own words beat a mechanism's, and those a bare formula
_SAME = 0.1  # standard errors, within which two fits are those of one model


@dataclass(frozen=True)
class Step:
    """One edit, as it is told."""

    kind: str
    mechanism: str
    words: Words

    @property
    def is_named(self) -> bool:
        """Whether it is one of the edits, and no formula."""
        return not self.mechanism.startswith("form")


@dataclass(frozen=True, eq=False)
class Candidate:
    steps: tuple[Step, ...]
    log_prior: float  # against the equation as written
    weighed: Weighed
    misfits: tuple[float, ...] = ()  # before each step, if they were made in turn

    @property
    def score(self) -> float:
        return self.log_prior + self.weighed.evidence

    @property
    def problem(self) -> Problem:
        return self.weighed.trial.problem

    @property
    def misfit(self) -> float:
        """The geometric mean of the sensors' plain ones."""
        trial = self.weighed.trial
        misfits = plain_misfits(trial.objective, trial.minimum.point.predictions.values)
        return float(np.exp(np.average(np.log(misfits + 1e-300), weights=trial.objective.counts)))


class Search:
    """Holds every candidate that was weighed. The first is the equation as written."""

    def __init__(
        self,
        written: Trial,
        executor: futures.Executor | None,
        tick: Callable[[], object],
        rivals: bool = True,
    ) -> None:
        """Without `rivals`, only those are weighed that may come first."""
        self._rivals = rivals
        self._results = partial(results_of, executor=executor, tick=tick)
        self.sizes = default_sizes(written.problem)
        first = weighed(written, self.sizes)
        self.candidates = [Candidate((), 0.0, first)]
        self._edited = set[Candidate]()
        self.untried: set[str] = set()  # the kinds of edit for which the time did not suffice
        self._stated, self._described = written.problem, set[tuple[Step, ...]]()
        self._describe_runs(self.candidates[0])

    @property
    def best(self) -> Candidate:
        return max(self.candidates, key=lambda candidate: candidate.score)

    def first_round(self) -> None:
        """A wrong equation makes its errors seem of another scale, so the best edit sets that."""
        self._edit(self.candidates[0], "normal", 3)
        if (scale := scale_of(self.best.problem)) != "normal":
            self._edit(self.candidates[0], scale, 1)
        self.describe_runs()

    def describe_runs(self) -> None:
        """Anew for the best few: another equation leaves other differences between the runs."""
        edited = [candidate for candidate in self.candidates[1:] if not candidate.problem.terms]
        edited.sort(key=lambda candidate: -candidate.score)
        firsts = _firsts(edited, lambda candidate: candidate.steps[0].kind)
        least = self.best.score - 2 * _WINDOW
        for promising in dict.fromkeys([*edited[:_DESCRIBED], *firsts]):
            if promising.score > least and promising.steps not in self._described:
                self._describe_runs(promising)

    def follow_covariates(self) -> None:
        """Let what varies follow a column, in the candidates that matter. This comes last."""
        ranked = sorted(self.candidates, key=lambda candidate: -candidate.score)
        least = ranked[0].score - _WINDOW
        close = [candidate for candidate in ranked[: 2 * _DESCRIBED] if candidate.score > least]
        for current in dict.fromkeys([self.candidates[0], *close]):
            while not current.problem.terms and (
                refits := list(dependences(current.weighed.trial))
            ):
                prior = float(np.log(_FOLLOWS / refits[0][1]))
                trial = self._better(current.weighed.trial, [refit for refit, _ in refits], prior)
                if not (trial and (new := self._improved(current, trial, prior))):
                    break
                current = new

    def _describe_runs(self, candidate: Candidate) -> None:
        """Stepwise under independent errors, since slow ones would stand for what is not yet found.

        Beforehand, each parameter is as likely to vary as not.
        """
        self._described.add(candidate.steps)
        first = trial = candidate.weighed.trial
        problem = trial.problem
        if len(problem.runs) < 2 or problem.terms or is_exact(trial.objective, trial.minimum):
            return
        for _ in range(_MOST_VARYING):
            if not (better := self._better(trial, list(variations(trial, self._stated)), 0.0)):
                break
            trial = better
        new = trial is not first and self._improved(candidate, trial, 0.0)
        if new and scale_of(new.problem) != scale_of(first.problem):
            self._describe_runs(new)

    def _better(self, trial: Trial, refits: list[Refit], prior: float) -> Trial | None:
        """The fit of the most promising one, if it is more probable."""
        promises = self._results(refit.promise for refit in refits)
        self.untried |= {"differences between the runs"} if False in promises else set()
        costs = np.nan_to_num([promise or np.inf for promise in promises], nan=np.inf) - prior
        if not costs.min(initial=np.inf) < (present := trial.cost) + 1:
            return None
        best = self._results([refits[costs.argmin()]])[0]
        return best if best and best.cost - prior < present and not out_of_time() else None

    def _improved(self, old: Candidate, best: Trial, prior: float) -> Candidate | None:
        """Another fit takes its place, if that is more probable under all models of the errors."""
        found = self._results([partial(weighed, best, self.sizes)])[0]
        if (
            not found
            or (new := replace(old, log_prior=old.log_prior + prior, weighed=found)).score
            < old.score
        ):
            return None
        self.candidates[self.candidates.index(old)] = new
        return new

    def further_rounds(self) -> None:
        """It goes on only from candidates that it has not edited before."""
        for depth in range(1, _DEPTH):
            least = max(self.best.score - _WINDOW, self.candidates[0].score)
            level = [
                candidate
                for candidate in self.candidates
                if len(candidate.steps) == depth and candidate.score > least
            ]
            level = [
                candidate
                for candidate in level
                if not candidate.problem.is_free and candidate.weighed.independent
            ]
            best = {
                candidate.steps[-1].kind: candidate
                for candidate in sorted(level, key=lambda candidate: candidate.score)
            }
            for parent in sorted(best.values(), key=lambda candidate: -candidate.score)[:_BEAM]:
                trial = parent.weighed.trial
                # Beside random effects a fit is dear, so it takes a misfit that shows.
                shows = not len(parent.problem.varying) or lack_of_fit(
                    trial.objective, trial.minimum
                )
                if shows and parent not in self._edited:
                    self._edited.add(parent)
                    self._edit(parent, scale_of(parent.problem), 1)

    def add(self, steps: tuple[Step, ...], log_prior: float, trial: Trial) -> None:
        """One that was proposed elsewhere."""
        if found := results_of([partial(weighed, trial, self.sizes)], None, bool)[0]:
            self._keep(Candidate(steps, log_prior, found))

    def _edit(self, parent: Candidate, scale: str, most: int) -> None:
        start = parent.weighed.trial
        if is_exact(start.objective, start.minimum):
            return
        if out_of_time():
            self.untried |= {"combinations"} if parent.steps else set(KINDS)
            return
        lost = not parent.weighed.independent or misfit_share(start.objective, start.minimum) > NEAR
        steers = lost and not start.problem.terms  # a fit with a Function was led in already
        guide = (steered(start.problem, None, start.values) if steers else None) or start
        scene = IntegratedScene(in_scale(start.problem, scale), guide)
        chosen = _chosen(proposals(scene), parent, most)
        trials = self._results(
            _refit(proposal, *((guide, True) if lost and rank < _LED else (start, False)))
            for rank, proposal in enumerate(chosen)
        )
        self._note(chosen, trials, parent)
        finalists = _finalists(
            [pair for pair in zip(chosen, trials) if pair[1]], self._rivals and not parent.steps
        )
        found = self._results(partial(_weighed_edit, trial, self.sizes) for _, trial in finalists)
        self._note([proposal for proposal, _ in finalists], found, parent)
        for (proposal, _), result in zip(finalists, found):
            step = Step(proposal.mechanism.kind, proposal.mechanism.name, proposal.words)
            prior = parent.log_prior + proposal.log_prior + _FURTHER * bool(parent.steps)
            steps, misfits = (*parent.steps, step), (*parent.misfits, parent.misfit)
            if result and _pays(child := Candidate(steps, prior, result, misfits), parent):
                self._keep(child)

    def _note(self, tried: list[Proposal], results: list[Any], parent: Candidate) -> None:
        skipped = {
            proposal.mechanism.kind for proposal, result in zip(tried, results) if result is False
        }
        self.untried |= {"combinations"} if skipped and parent.steps else skipped

    def _keep(self, new: Candidate) -> None:
        """Of those that are one model only one stays: the most probable, or the best told."""
        twins = [candidate for candidate in self.candidates if _are_one(candidate, new)]
        if all(twin.steps and _merit(twin) < _merit(new) for twin in twins):
            self.candidates = [
                candidate for candidate in self.candidates if candidate not in twins
            ] + [new]


def default_sizes(problem: Problem) -> Array:
    """Those of its unknown values that belong to no term, whatever the user has guessed."""
    plain = with_constants(without_discrepancies(problem))
    sizes = np.zeros(len(plain.unknowns))
    sizes[plain.places] = magnitudes(plain, guessed=False).parameters
    return sizes[plain.free_places]


def _weighed_edit(trial: Trial, sizes: Array) -> Weighed:
    return weighed(retuned(trial), sizes)


def _chosen(proposed: list[Proposal], parent: Candidate, most: int) -> list[Proposal]:
    """The best places of each mechanism, at most so many."""
    problem = parent.problem
    stops = sum(len(r.times) + sum(len(log.times) for log in r.inputs) for r in problem.runs)
    work = stops * len(problem.states) * (len(problem.parameters) + 1)
    breadth = next(count for limit, count in _BREADTH if work < limit)
    breadth, counts, found = min(breadth, most), Counter[str](), []
    if parent.steps:  # each must promise half of what would let it stay
        least = max(-_FURTHER, _REMOVED * len(problem.stacked("times"))) / 2 + 2
        proposed = [proposal for proposal in proposed if proposal.gain > least]
        proposed *= any(proposal.gain < np.inf for proposal in proposed)
    made = [step.words for step in parent.steps if step.kind != "state"]
    for edit in proposed:
        # Nothing screens the edits of a sensor, so each is tried.
        if edit.words not in made and (
            counts[edit.mechanism.name] < breadth or edit.gain == np.inf
        ):
            counts[edit.mechanism.name] += 1
            found.append(edit)
    found.sort(key=lambda proposal: proposal.gain == np.inf)
    return _few_of(found, parent) if len(problem.varying) else found


def _few_of(ranked: list[Proposal], parent: Candidate) -> list[Proposal]:
    """Beside random effects a fit costs ten times as much, so each mechanism gets one place."""
    best = _firsts(ranked, lambda proposal: proposal.mechanism.name)
    if parent.steps:
        return best[:_MIXED]
    firsts = _firsts(best, lambda proposal: proposal.mechanism.kind)
    return [edit for edit in best if edit in firsts or _PROMISING < edit.gain < np.inf]


def _firsts(ranked: list[T], key: Callable[[T], str]) -> list[T]:
    """The first with each key, in their order."""
    found: dict[str, T] = {}
    for item in ranked:
        found.setdefault(key(item), item)
    return list(found.values())


def _refit(proposal: Proposal, source: Trial, led: bool) -> Refit:
    problem, sizes = proposal.draft.finished()

    def start_from(old: Array, constants: dict[Node, float]) -> Array:
        values = carried(source.problem, old, problem)
        for constant, value in constants.items():
            values[problem.places[:, constant.data]] = value
        return values

    starts = [start_from(source.values, constants) for constants in proposal.starts]
    errors = source.minimum.errors.independent
    if not errors.variation:
        inside = off_their_bounds(source)
        released = None if inside is None else start_from(inside, proposal.starts[0])
        return Refit(problem, sizes, starts, led, released=released)
    if scale_of(problem) != scale_of(source.problem) or led:
        errors = replace(Objective(problem, sizes).first_errors(), variation=errors.variation)
    return Refit(problem, sizes, starts[:1], led, errors)


def _finalists(fitted: list[tuple[Proposal, Trial]], wide: bool) -> list[tuple[Proposal, Trial]]:
    """The best under independent errors, and the best of each kind. Those errors overstate gaps."""
    scores = [float(np.nan_to_num(p.log_prior - t.cost, nan=-np.inf)) for p, t in fitted]
    order = np.argsort(scores)[::-1].tolist()
    firsts = _firsts(order, lambda index: fitted[index][0].mechanism.kind)
    close = [i for i in order[:_FINALISTS] if scores[i] > scores[order[0]] - 4 * _WINDOW]
    kept = [*close, *firsts] if wide else close[: _FINALISTS // 3]
    return [fitted[index] for index in dict.fromkeys(kept)]


def _pays(child: Candidate, parent: Candidate) -> bool:
    """A further edit must gain probability (Madigan and Raftery 1994), and remove some misfit.

    On precise data some edit always gains.
    """
    if not parent.steps:
        return True
    return child.score > parent.score and mends(child, parent)


def mends(child: Candidate, parent: Candidate) -> bool:
    return not parent.weighed.independent or child.misfit < (1 - _REMOVED) * parent.misfit


def _merit(candidate: Candidate) -> float:
    names = [step.mechanism for step in candidate.steps]
    stated = any(name.startswith("form ") for name in names)
    return candidate.score + _TOLD * (stated - ("formula" in names))


def _are_one(old: Candidate, new: Candidate) -> bool:
    """Whether two have the same edits; or the same fit, and no kind that tells them apart."""
    if Counter(step.words for step in old.steps) == Counter(step.words for step in new.steps):
        return True
    kinds = [Counter(step.kind for step in candidate.steps) for candidate in (old, new)]
    if (
        not (kinds[0] <= kinds[1] or kinds[1] <= kinds[0])
        or old.problem.is_free
        or new.problem.is_free
    ):
        return False
    one, other = old.weighed.additive, new.weighed.additive
    ours, theirs = (trial.minimum.point.predictions.values for trial in (one, other))
    misfits = plain_misfits(one.objective, ours)[one.objective.sensors]
    gap, reach = (ours - theirs) / misfits, _SAME
    named = all(step.is_named for candidate in (old, new) for step in candidate.steps)
    if not named and len(one.values) == len(other.values):
        # A formula may be an edit in other words, whose constants differ only by their priors.
        # Then a change of the constants closes the gap.
        slopes = one.minimum.point.predictions.jacobian * one.minimum.point.slopes
        left = gap - (slopes := slopes / misfits[:, None]) @ np.linalg.lstsq(slopes, gap)[0]
        reach = max(4 * _SAME, 1.0 * (np.linalg.norm(left) < _SAME * np.linalg.norm(gap)))
    return bool(np.linalg.norm(gap) < reach)
