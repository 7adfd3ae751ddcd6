"""Multistart for a spline: starts race by successive halving, until enough agree on a minimum."""

import itertools
import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._deadline import out_of_time
from ..discretization.base import Discretization
from ..linalg.arrays import Array, rms
from ..problem.formulation import SOLUTION
from .comparison import Answers
from .continuation import HOLD_FROM, NEARLY_HELD, grown, settled, tightened
from .objective import State, without_prior
from .residual_tests import constraint_violations, lack_of_fit_evidence
from .result import Fit, Trail, neg_log_likelihood
from .scaling.collocation import balanced_guesses, first_state, resized, state_like, with_parameters
from .terms.ranges import Terms

log = logging.getLogger(__name__)
Start = Callable[[Trail], State]

_BRACKET = 3  # starts that race each other
_FIRST_STEPS = 12  # of a race; those that remain get twice as many
# In nats: two fits count as one minimum, and another minimum is about equally good.
_SAME, _RIVAL = 0.5, 2.0
_LONG = 5000  # rows, from which a start in one dimension is no longer cheap


def multistart(
    space: Discretization,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
    starts: int = 24,
) -> Fit:
    """The best fit on the space's own mesh, with its `rivals`. `near` gives the first start."""
    alike = near is not None and _unknowns(near.space) == _unknowns(space)
    search = _Search(space, guesses, rng, trail, least, None if alike else near)
    cheap = space.dimension == 1 and not search.terms.names and space.size < _LONG
    most = min(starts, 24 if cheap else 3 if search.terms.names else 6)
    ways = itertools.islice(search.starts(near if alike else None), most)
    lacking = 1
    while lacking and (bracket := list(itertools.islice(ways, min(lacking, _BRACKET)))):
        search.race(bracket)
        lacking = 0 if out_of_time() else search.lacking(cheap)
    if most == 24 and not out_of_time():
        # The other parameters may have to follow a swap far, along a curved valley.
        search.race(search.swapped(), 4 * _FIRST_STEPS)
    return search.outcome()


class _Search:
    """The minima that the starts so far have led to."""

    def __init__(
        self,
        space: Discretization,
        guesses: Array,
        rng: np.random.Generator,
        trail: Trail,
        least: float,
        near: Fit | None,
    ) -> None:
        self.space, self.trail, self.least = space, trail, least
        self.terms = Terms(space, rng)
        self.first = first_state(space, guesses, self.terms, near)
        self.guesses = self.first.values[self.first.prior.scalars]
        self.fits: list[Fit] = []
        self._infeasible: list[tuple[State, Trail]] = []
        self._failure: Exception | None = None
        self._wanted: tuple[Fit, int] | None = None

    def starts(self, near: Fit | None) -> Iterator[Start]:
        """Ways to a state that meets the equations, the most promising first."""
        if near is not None:
            yield lambda trail: tightened(
                self.space, state_like(self.space, near), trail, HOLD_FROM
            )
        yield partial(self._by_penalty, self.first, False)
        if not len(self.guesses):
            yield partial(self._by_horizon, self.first, True)
            return
        yield partial(self._by_penalty, self.first, True)
        # The same for every seed, as the answer must be.
        rng, balanced = np.random.default_rng(0), balanced_guesses(self.space, self.first)
        ways = itertools.cycle(
            [(self._by_penalty, True), (self._by_horizon, False), (self._by_penalty, False)]
        )
        for way, fixed in itertools.islice(ways, 3):
            yield partial(way, self._at(balanced), fixed)
        yield partial(self._by_horizon, self.first, True)
        for number, (way, fixed) in enumerate(ways):
            centre, decades = (self.guesses, 1.5) if number % 4 == 3 else (balanced, 0.8)
            yield partial(way, self._at(centre * 10 ** rng.normal(0, decades, len(centre))), fixed)

    def swapped(self) -> list[Start]:
        """Starts with two parameters of like size swapped: hidden states can trade their rates."""
        if not self.fits or not _hides_states(self.space):
            return []
        estimates = Answers(min(self.fits, key=neg_log_likelihood)).parameters
        places = np.arange(self.space.layout.size)[self.space.runs[0].indices]
        first = np.flatnonzero(np.isin(self.first.prior.scalars, places)).tolist()
        with np.errstate(all="ignore"):
            gaps = {
                (i, j): abs(np.log(estimates[i] / estimates[j]))
                for i, j in itertools.combinations(first, 2)
            }
        starts: list[Start] = []
        for pair in sorted((p for p in gaps if gaps[p] < np.log(300)), key=gaps.__getitem__):
            values = estimates.copy()
            values[list(pair)] = estimates[list(pair[::-1])]
            starts.append(partial(self._by_penalty, self._at(values), True))
        return starts[:_BRACKET]

    def race(self, starts: list[Start], first_steps: int = _FIRST_STEPS) -> None:
        """After each stretch the worse half drops out, but for those close to the best so far."""
        runners: list[tuple[State, Trail]] = []
        for start in starts:
            trail = self.trail.branch()
            if (state := self._tried(start, trail)) is not None:
                (self._infeasible if state.penalty_scale else runners).append((state, trail))
        # With nothing to compare it with, a start runs to its end.
        steps = first_steps if self.fits and not self.terms.names else self.trail.limit
        while runners:
            ran = [(self._tried(self._settled, s, t.within(steps)), t) for s, t in runners]
            fits = sorted(
                ((fit, t) for fit, t in ran if fit), key=lambda pair: neg_log_likelihood(pair[0])
            )
            best = min(
                (neg_log_likelihood(fit) for fit in (*self.fits, *(f for f, _ in fits))),
                default=0.0,
            )
            runners, steps = [], 2 * steps
            for rank, (fit, trail) in enumerate(fits):
                hopeful = rank < len(fits) // 2 or neg_log_likelihood(fit) < best + _RIVAL
                if fit.stop == "steps" and trail.left > 0 and hopeful:
                    runners.append((fit.state, trail))
                else:
                    log.info("a start ended at %.2f nats (%s)", neg_log_likelihood(fit), fit.stop)
                    self.fits.append(fit)

    def lacking(self, cheap: bool) -> int:
        """How many more starts must reach the best fit before no better one is sought."""
        if not self.fits:
            return 1
        best = min(self.fits, key=neg_log_likelihood)
        if (
            self._wanted is None
            or neg_log_likelihood(best) < neg_log_likelihood(self._wanted[0]) - _SAME
        ):
            self._wanted = (best, _agreement_wanted(best, cheap))
        reached = sum(
            neg_log_likelihood(fit) < neg_log_likelihood(best) + _SAME for fit in self.fits
        )
        if reached == len(self.fits):  # however poor it is, there seems to be no other minimum
            return max(min(self._wanted[1], 7) - reached, 0)
        return max(max(self._wanted[1], 2 if len(self.fits) > 2 else 1) - reached, 0)

    def outcome(self) -> Fit:
        """The best fit. Of minima that are equally good, the one nearest the guesses."""
        if not self.fits and self._infeasible:
            self.fits += filter(None, [self._tried(self._settled, *self._infeasible[0])])
        if not self.fits:
            raise FloatingPointError(f"No start of the fit led anywhere: {self._failure}.")
        best = min(self.fits, key=neg_log_likelihood)
        close = sorted(
            (f for f in self.fits if neg_log_likelihood(f) < neg_log_likelihood(best) + _RIVAL),
            key=neg_log_likelihood,
        )
        if len(close) == 1 or not len(self.guesses) or self.terms.names:
            return best
        errors, distinct = Answers(best).errors, [best]
        for fit in close:
            estimates = Answers(fit).parameters
            apart = np.maximum(3 * errors, 0.05 * abs(estimates))
            if fit.finished and all(
                np.any(abs(estimates - Answers(f).parameters) > apart) for f in distinct
            ):
                distinct.append(fit)
        ties = [
            fit
            for fit in distinct
            if neg_log_likelihood(fit) < neg_log_likelihood(best) + _SAME / 10
        ]
        best = min(ties, key=self._distance)
        return best.with_solver(
            rivals=tuple(Answers(f).parameters for f in distinct if f is not best)
        )

    def _tried(self, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return step(*arguments)
        except (FloatingPointError, np.linalg.LinAlgError) as failure:
            log.info("a start failed: %s", failure)
            self._failure = failure.with_traceback(None)
            return None

    def _distance(self, fit: Fit) -> float:
        estimates = Answers(fit).parameters
        return float(
            np.sum(abs(estimates - self.guesses) / (abs(estimates) + abs(self.guesses) + 1e-300))
        )

    def _settled(self, state: State, trail: Trail) -> Fit:
        return settled(self.space, resized(self.space, state), trail, self.least, self.terms)

    def _at(self, parameters: Array) -> State:
        first, bounds = self.first, self.first.prior.bounds[:, self.first.prior.scalars]
        inside = (bounds[0] < parameters) & (parameters < bounds[1])
        chosen = np.where(inside, parameters, self.guesses)
        return with_parameters(self.space, first, chosen, 0 * chosen)

    def _rescaled(self, state: State) -> State:
        state = resized(self.space, state)
        return self.terms.refocused(state) if self.terms.names else state

    def _by_penalty(self, start: State, fixed: bool, trail: Trail) -> State:
        """Follow the data while the parameters find their way, or first solve with them `fixed`."""
        start = start if start is self.first else resized(self.space, start)
        return tightened(self.space, start, trail, fixed=fixed, between=self._rescaled)

    def _by_horizon(self, start: State, fixed: bool, trail: Trail) -> State:
        """Fit a short time span first, over which a wrong frequency does little harm."""
        state = grown(self.space, resized(self.space, start), trail, fixed)
        return tightened(self.space, state, trail, NEARLY_HELD)


def _unknowns(space: Discretization) -> list[Any]:
    return [(p.owner, p.shape, p.piece) for p in space.layout.parts if p.owner != SOLUTION]


def _hides_states(space: Discretization) -> bool:
    return bool(space.runs[0].space.hidden_components)


def _agreement_wanted(fit: Fit, cheap: bool) -> int:
    """How many starts must reach a fit. The more there is to doubt about it, the more."""
    space, misfit = fit.space, misfit_share(fit)
    # In few measurements, a misfit could pass for their unknown noise.
    few = any(sum(space.blocks[i].size for i in pool) < 20 for pool in space.pools)
    fails = not fit.converged or bool(lack_of_fit_evidence(fit) or constraint_violations(fit))
    if misfit > 0.5:  # it explains hardly anything, and this is where many poor starts end
        return 24 if fails or few else 3
    if not cheap:  # no equation follows a long, precise record to its noise
        return 3 if fails and misfit > 0.1 and not space.unknowns.terms or _is_vague(fit) else 1
    # Far from its best value a rate hardly acts, and on that plateau any dip is a minimum.
    return 6 if _is_vague(fit) else 4 if fails else 3 if few else 1 + _hides_states(space)


def _is_vague(fit: Fit) -> bool:
    """Whether even the size of a parameter is in doubt, on a small problem that learns no term."""
    if fit.space.unknowns.terms or fit.space.size >= _LONG:
        return False
    answers = Answers(fit)
    vague = answers.errors > abs(answers.parameters) / 2
    return bool(np.any(vague & without_prior(fit.space, fit.state)))


def misfit_share(fit: Fit) -> float:
    """The median over the runs of their worst residuals, against the spread of the data."""
    shares = []
    for run in fit.space.runs:
        measured = [b for b in fit.space.blocks[run.blocks] if b.measured and b.size > 2]
        ratios = [rms(fit.residuals[b.rows]) / (np.std(b.values) or np.inf) for b in measured]
        shares += [max(ratios)] if ratios else []
    return float(np.median(shares)) if shares else np.nan
