"""Screen the edits of a PDE, refit the promising ones, and weigh them beside the laws."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._deadline import out_of_time
from .._messages import listed
from ..backend.assembly import assemble
from ..backend.code import script_of
from ..backend.layout import Layout
from ..discretization.base import shared_values
from ..discretization.collocation.refusal import NoSpline
from ..estimation.errors.selection import mixture_of
from ..estimation.multistart import multistart
from ..estimation.residual_tests import beyond_noise
from ..estimation.result import Fit, Trail, default_tolerance
from ..estimation.spline_fit import SplineFitter
from ..expression.typeset import Text
from ..hypotheses.evidence import SLOW, UNKNOWN
from ..hypotheses.formulas import FORMULAS, FREE
from ..hypotheses.results import Hypotheses, Hypothesis
from ..hypotheses.screening import KINDS, Proposal, proposals
from ..hypotheses.sources import Summary
from ..hypotheses.table import AS_WRITTEN, UNEXPLAINED, sentence
from ..networks.choice import space_of
from ..posterior.base import Posterior
from ..posterior.posterior import sampled_of
from ..symbolic.law import is_stated, refit_of, shown
from ..symbolic.laws import SLIGHT, Laws, rankings_of
from .pointwise import NotEditable, Pointwise
from .scene import FieldScene
from .sources import Collocated, OfEdit, OfFormula

_STEPS = 40  # of a rough refit
_REFITS, _FINALISTS = 8, 3  # edits on the first mesh, and then on a fine one
_WINDOW = 12.0  # nats behind the best, within which an edit is worth a fit
_LAWS = 3  # the best of `discover`, which are weighed beside the edits


@dataclass(frozen=True)
class _Candidate:
    kinds: tuple[str, ...]
    mechanism: str
    words: str
    log_prior: float
    source: Collocated


class FieldSearch:
    """Making one refits the edits. Raises `NotEditable` unless the fit is a PDE's, on a spline."""

    def __init__(self, written: Fit, seed: int, tick: Callable[[], object]) -> None:
        space = written.space
        plain = space.runs[0].space is space and space.on_arrays and space.exact_likelihood
        if not plain or written.state.penalty_scale:
            raise NotEditable
        self._written, self._seed, self._tick = written, seed, tick
        self._pointwise = pointwise = Pointwise.of(script_of(space))
        self._candidates = [
            _Candidate((), "", AS_WRITTEN, 0.0, OfEdit(written, seed, pointwise, pointwise.problem))
        ]
        with space.threads():
            chosen = _chosen(proposals(FieldScene(pointwise, written)))
            rough = [found for proposal in chosen if (found := self._refitted(proposal))]
            rough.sort(
                key=lambda fitted: fitted.source.fit.negative_log_evidence - fitted.log_prior
            )
            self._candidates += [
                self._finished(fitted) if rank < _FINALISTS else fitted
                for rank, fitted in enumerate(rough)
            ]
        self._untried = (
            set(KINDS) - {fitted.kinds[0] for fitted in rough} if out_of_time() else set()
        )
        self._untried |= set() if pointwise.takes_states else {"state"}

    def _fitter(self) -> SplineFitter:
        rng, least = np.random.default_rng(self._seed), default_tolerance(self._written.space)
        return SplineFitter(rng, Trail(_STEPS, self._tick), least)

    def _refitted(self, proposal: Proposal) -> _Candidate | None:
        """On the first mesh, under independent errors. None if it fails."""
        pointwise, written, fitter = self._pointwise, self._written, self._fitter()
        edited = proposal.draft.finished()[0]
        starts = {edited.parameters[n.data].name: v for n, v in proposal.starts[0].items()}
        constants = pointwise.constants(edited, starts)
        with suppress(FloatingPointError, NoSpline):
            if out_of_time():
                return None
            script = assemble(pointwise.data(edited, constants), pointwise.spline(edited))
            space = space_of(Layout(script))
            guesses = shared_values(written.space, written.state.values, space)
            near = written if len(edited.states) == len(pointwise.problem.states) else None
            fit = multistart(space, guesses, fitter.rng, fitter.trail, fitter.least, near, 1)
            if not fit.state.penalty_scale:
                symbols, mechanism = partial(pointwise.in_symbols, edited), proposal.mechanism
                words = sentence(proposal.words, symbols, Text(script.coordinates))
                source = OfEdit(fit, self._seed, pointwise, edited, constants)
                return _Candidate(
                    (mechanism.kind,), mechanism.name, words, proposal.log_prior, source
                )
        return None

    def _finished(self, rough: _Candidate) -> _Candidate:
        fitter = replace(self._fitter(), trail=Trail(4 * _STEPS, self._tick))
        with suppress(FloatingPointError):
            return replace(rough, source=rough.source.with_fit(fitter.finished(rough.source.fit)))
        return rough

    def hypotheses(self, free: Posterior, laws: Laws | None) -> Hypotheses:
        candidates = self._candidates + (self._of_laws(laws) if laws else [])
        excess = _excess([candidate.source.fit for candidate in candidates])
        if (fit := sampled_of(free).fit).space.unknowns.corrections and fit.space.exact_likelihood:
            source = Collocated(fit, self._seed, free)
            candidates.append(_Candidate(("unknown",), "free", UNEXPLAINED, np.log(FREE), source))
        rows = [
            (candidate, evidence, slow)
            for candidate in candidates
            for slow, evidence in enumerate(_evidences(candidate.source.fit, excess))
            if np.isfinite(evidence) or not (slow or candidate.kinds)
        ]
        chances = special.softmax([fitted.log_prior + evidence for fitted, evidence, _ in rows])
        members = []
        for (fitted, evidence, slow), chance in zip(rows, chances):
            kinds = tuple(dict.fromkeys(fitted.kinds + ("unknown",) * slow))
            parts = [fitted.words] * bool(fitted.kinds or not slow) + [UNEXPLAINED] * slow
            mechanisms, words = (
                (fitted.mechanism,) * bool(fitted.kinds),
                ". ".join(dict.fromkeys(parts)),
            )
            if not slow or chance > SLIGHT:
                summary = Summary(kinds, mechanisms, words, float(chance), float(evidence))
                members.append(Hypothesis(summary, fitted.source))
        return Hypotheses(members, sorted(self._untried | (set() if laws else {"formulas"})))

    def _of_laws(self, laws: Laws) -> list[_Candidate]:
        """Those that are no edit in other words."""
        ranking, found = [law for law in rankings_of(laws)[0][1] if law.template != 0], []
        for rank, law in enumerate(ranking):
            refit: Any = (rank < _LAWS or is_stated(law)) and refit_of(law)
            if refit and refit.fit.space.exact_likelihood and not self._is_known(refit.fit):
                timed = self._pointwise.problem.time in map(str, law.template.free_symbols)
                code = (
                    0.0 if is_stated(law) else sum(formula.log_prior for formula in refit.formulas)
                )
                found.append(
                    _Candidate(
                        ("time" if timed else "term",),
                        "formula",
                        f"A term is missing, as in {listed(shown(law))}",
                        float(np.log(FORMULAS) + code),
                        OfFormula(law, self._seed),
                    )
                )
        return found

    def _is_known(self, fit: Fit) -> bool:
        """Whether an edit gives the same values, to within a standard error in all."""
        others = (candidate.source.fit for candidate in self._candidates[1:])
        return any(np.linalg.norm(_misses(fit) - _misses(other)) < 1 for other in others)


def _chosen(proposed: list[Proposal]) -> list[Proposal]:
    """The best place of each mechanism. Each kind gets a fit, since a likeness is only rough."""
    best = list({proposal.mechanism.name: proposal for proposal in proposed[::-1]}.values())
    best.sort(
        key=lambda proposal: (
            -proposal.gain - proposal.log_prior if proposal.gain < np.inf else np.inf
        )
    )
    firsts = list({proposal.mechanism.kind: proposal for proposal in best[::-1]}.values())[::-1]
    least = min(best[0].gain - _WINDOW, best[0].gain / 2)
    rest = [
        proposal for proposal in best if proposal not in firsts and least < proposal.gain < np.inf
    ]
    return [*sorted(firsts, key=best.index), *rest][:_REFITS]


def _misses(fit: Fit) -> np.ndarray:
    return np.concatenate([fit.standardised[b.rows] for b in fit.space.blocks if b.noisy])


def _excess(fits: list[Fit]) -> float:
    """As `excess_of` has it for the integrator."""
    best = min(fits, key=lambda fit: np.sum(_misses(fit) ** 2))
    return max(float(np.mean(_misses(best) ** 2)), 1.0) if beyond_noise(best) else 1.0


def _evidences(fit: Fit, excess: float) -> tuple[float, float]:
    """The log marginal likelihood under plain errors, and under those too slow to acquit."""
    count = len(fit.state.prior.scalars)
    tempering = (np.sum(_misses(fit) ** 2) * (1 - 1 / excess) + count * np.log(excess)) / 2
    if (mixture := mixture_of(fit)) is None:
        return tempering - fit.negative_log_evidence, -np.inf
    sets = [block for block in fit.space.blocks if block.noisy]
    span = np.ptp(np.concatenate([block.points[:, -1] for block in sets]))
    slowest = np.inf if any(block.errors.correlated is True for block in sets) else SLOW * span
    weights = np.array([model.log_weight for model in mixture.models])
    slow = np.array([model.state.memory.max() > slowest for model in mixture.models])
    plain, others = (special.logsumexp(np.r_[weights[group], -np.inf]) for group in (~slow, slow))
    return tempering - mixture.cost + plain, tempering - mixture.cost + others + np.log(UNKNOWN)
