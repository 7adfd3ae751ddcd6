"""From weighed candidates, or from laws, to `Hypotheses`."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

from .._messages import listed
from ..estimation.shooting.residuals import beyond_noise, serial_p_value
from ..estimation.shooting.terms import Trial
from ..expression.typeset import Text
from ..lack_of_fit.verdict import Check
from ..posterior.base import Posterior
from ..problem.formulas import in_symbols
from ..problem.statement import Statement
from ..symbolic.law import is_as_written, posterior_of, shown
from ..symbolic.laws import Laws, rankings_of
from .draft import Words
from .evidence import UNKNOWN, Account, pure_error_test
from .results import Hypotheses, Hypothesis
from .runs import in_words
from .screening import KINDS
from .search import Candidate, Step, mends
from .sources import Fitted, OfLaw, Summary

AS_WRITTEN = "The equation as written"
UNEXPLAINED = "A misfit remains that no edit explains"
_OF_A_TERM = {"term", "unknown"}
_TRIFLE = 0.05  # of the misfit that a free term removes: what a formula of one constant may leave
_MOST, _NEGLIGIBLE = 20, 1e-3  # that are listed, besides the best of each kind


class _Row(NamedTuple):
    candidate: Candidate
    account: Account
    evidence: float
    unexplained: bool

    @property
    def score(self) -> float:
        return self.candidate.log_prior + self.evidence

    @property
    def kinds(self) -> tuple[str, ...]:
        kinds = [step.kind for step in self.candidate.steps] + ["unknown"] * self.unexplained
        return tuple(dict.fromkeys(kinds))


def of_candidates(
    statement: Statement, candidates: list[Candidate], seed: int, untried: Iterable[str]
) -> Hypotheses:
    excess = excess_of([candidate.weighed.trial for candidate in candidates])
    rows = [
        row
        for candidate in candidates
        for row in _rows(candidate, excess)
        if _counts(row, candidates)
    ]
    rows = _with_formula_for_shape(rows, candidates[0])
    chances = special.softmax([row.score for row in rows])
    order = np.argsort(-chances, kind="stable").tolist()
    firsts = {rows[index].kinds[:1]: index for index in order[::-1]}.values()
    fitting = [i for i in order if rows[i].evidence > rows[order[0]].evidence - 3]
    kept = [i for i in order if chances[i] > _NEGLIGIBLE or i in fitting][:_MOST]
    members, kept = [], list(dict.fromkeys([*kept, *firsts]))
    for row, chance in zip((rows[i] for i in kept), chances[kept] / chances[kept].sum()):
        steps = row.candidate.steps
        mechanisms = tuple(step.mechanism for step in steps)
        sentences = [_sentence(statement, row.account.trial, step) for step in steps]
        told = row.unexplained and all(step.kind != "unknown" for step in steps)
        words = ". ".join(sentences + [UNEXPLAINED] * told)
        words = "; ".join(
            [words or AS_WRITTEN, *in_words(row.candidate.problem, statement.problem)]
        )
        summary = Summary(
            row.kinds,
            mechanisms,
            words,
            float(chance),
            row.evidence,
            (*sentences, *[UNEXPLAINED] * told),
            _shares(row.candidate),
        )
        members.append(Hypothesis(summary, Fitted(statement, row.account, seed, excess)))
    return Hypotheses(members, sorted(untried))


def _with_formula_for_shape(rows: list[_Row], written: Candidate) -> list[_Row]:
    """On precise data a free term beats every formula by trifles, and then forecasts worse.

    If the best formula removes nearly as much of the misfit, it takes the free term's weight, and
    is said to leave a misfit. A long formula is itself a flexible shape, so the more constants it
    has, the less it may leave.
    """
    terms = [row for row in rows if row.kinds[:1] == ("term",) and set(row.kinds) <= _OF_A_TERM]
    terms.sort(key=lambda row: -row.score)
    if not terms or not terms[0].candidate.problem.is_free:
        return rows
    free, closest = terms[0], terms[0].candidate.misfit

    def leaves_a_trifle(candidate: Candidate) -> bool:
        constants = max(candidate.problem.constant_count - written.problem.constant_count, 1)
        return constants * (candidate.misfit - closest) <= _TRIFLE * (written.misfit - closest)

    formulas = (row for row in terms if not row.candidate.problem.is_free)
    if not (formula := next((row for row in formulas if leaves_a_trifle(row.candidate)), None)):
        return rows
    stand_in = formula._replace(evidence=free.score - formula.candidate.log_prior, unexplained=True)
    gone = (free.candidate, formula.candidate)
    return [stand_in, *(row for row in rows if row.candidate not in gone)]


def _shares(candidate: Candidate) -> tuple[float, ...]:
    if len(candidate.misfits) != len(candidate.steps) or not candidate.steps:
        return ()
    misfits = np.array([*candidate.misfits, candidate.misfit])
    return tuple((-np.diff(misfits) / misfits[0]).tolist())


def _counts(row: _Row, candidates: list[Candidate]) -> bool:
    """What would explain any misfit counts only where nothing simpler does as well."""
    candidate = row.candidate
    if not candidate.steps:
        return True
    # Slow errors stand for anything that changes with time, so a curve in time adds nothing.
    curve = any(step.kind in ("time", "unknown") and not step.is_named for step in candidate.steps)
    free = candidate.steps[0].kind == "unknown"
    if row.unexplained and (curve or free or not mends(candidate, candidates[0])):
        return False
    named = [other for other in candidates if other.steps[:1] and other.steps[0].kind != "unknown"]
    return not free or not named or mends(candidate, max(named, key=_plain_score))


def _plain_score(candidate: Candidate) -> float:
    return candidate.log_prior + candidate.weighed.plain.evidence


def excess_of(trials: Sequence[Trial]) -> float:
    """The factor by which even the best fit exceeds a stated noise, in variance; or else one.

    It tempers the likelihood, as in quasi-likelihood. Else each edit would gain by fitting noise.
    A free term does fit it, and so has no say.
    """
    best = min([trial for trial in trials if not trial.objective.has_basis] or trials, key=_squares)
    if not beyond_noise(best.objective, best.minimum).any():
        return 1.0
    return max(_squares(best) / max(len(best.objective.measured) - len(best.values), 1), 1.0)


def _squares(trial: Trial) -> float:
    return float(np.sum(trial.minimum.squares.residuals**2))


def tempered(account: Account, excess: float) -> float:
    trial = account.trial
    determined = trial.objective.determined(trial.minimum.freedom)
    return account.evidence + (_squares(trial) * (1 - 1 / excess) + determined * np.log(excess)) / 2


def _rows(candidate: Candidate, excess: float) -> list[_Row]:
    plain, slow = candidate.weighed.plain, candidate.weighed.unexplained
    rows = [_Row(candidate, plain, tempered(plain, excess), False)]
    trial, others = (
        plain.trial,
        [_Row(candidate, slow, tempered(slow, excess), True)] if slow else [],
    )
    p = pure_error_test(trial)
    if not any(sensor.correlated for sensor in trial.problem.sensors):
        p = min(2 * min(p, serial_p_value(trial.objective, trial.minimum)), 1.0)
    if p < 1 / math.e:
        others.append(rows[0]._replace(evidence=rows[0].evidence + _log_odds(p), unexplained=True))
    return rows + sorted(others, key=lambda row: row.evidence)[-1:]


def _log_odds(p: float) -> float:
    """From the most that a p-value can say against its hypothesis (Sellke and others 2001)."""
    p = max(p, 1e-6)
    return float(np.log(UNKNOWN / (-math.e * p * np.log(p))))


def _sentence(statement: Statement, trial: Trial, step: Step) -> str:
    symbols = partial(in_symbols, statement, trial.problem)
    return sentence(step.words, symbols, Text([trial.problem.time]), step.is_named)


def sentence(words: Words, symbols: Callable[..., Any], write: Text, unsigned: bool = True) -> str:
    """A flux is named without its sign."""
    template, *nodes = words
    return template.format(
        *(write(symbol).removeprefix("-" * unsigned) for symbol in symbols(nodes))
    )


def of_laws(
    laws: Laws | None,
    check: Check,
    free: Posterior,
    equations: list[sympy.Expr],
    written: Callable[[], Posterior],
) -> Hypotheses:
    """Where no edit can be made, the laws of the first term are all that is weighed."""
    members, untried = [], [f"a fault of the {kind}" for kind in KINDS if kind != "term"]

    def add(kinds: tuple[str, ...], name: str, words: str, weight: float, source: OfLaw) -> None:
        summary = Summary(
            kinds, (name,) * bool(name), words, weight, float(np.log(weight + 1e-300))
        )
        members.append(Hypothesis(summary, source))

    subject, ranking = rankings_of(laws)[0] if laws else (None, [])
    total = sum(law.weight for law in ranking) + (laws.unexplained if laws else 0.0)
    for law in ranking:
        source = OfLaw(laws, law, partial(posterior_of, law), equations)
        timed = subject.written.coordinates[-1] in map(str, law.template.free_symbols)  # type: ignore[union-attr]
        if is_as_written(law):
            add((), "", AS_WRITTEN, law.weight / total, source)
        else:
            name, words = str(law.template), listed(shown(law))
            add(("time" if timed else "term",), name, words, law.weight / total, source)
    doubt = laws.unexplained / total if laws else float(check.misspecified)
    if all(member.kinds for member in members):
        add((), "", AS_WRITTEN, 0.0 if laws else 1 - doubt, OfLaw(laws, None, written, equations))
    source = OfLaw(laws, free, lambda: free, equations)
    add(("unknown",), "unknown", UNEXPLAINED, doubt, source)
    return Hypotheses(members, untried)
