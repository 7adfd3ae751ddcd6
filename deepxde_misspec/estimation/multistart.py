"""Find the best minimum of a square scheme, from as many starts as it takes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..diagnostics.identifiability import looseness
from ..discretization.base import Space
from ..linalg.arrays import Array, rms
from .adaptivity.refine import on_fine_mesh
from .comparison import Answers
from .continuation import HOLD_FROM, NEARLY_HELD, grown, settled, tightened
from .objective import State
from .residual_tests import unfollowed, unmet
from .result import Fit, Trail, surprise
from .scaling.collocation import balanced_guesses, first_state, resized, state_like, with_parameters
from .scaling.terms import Terms

Route = Callable[[Trail], State]

# The most routes that are tried: on a line, with learned terms, and otherwise.
_CHEAP_ROUTES, _ROUTES_WITH_TERMS, _ROUTES = 24, 3, 6
_LONG = 5000  # rows, from which a route on a line is no longer cheap
_UNANIMOUS = 7  # routes that end the search if all reach one minimum, however poor
_TWINS, _TWIN_RATIO = 3, 300.0  # the swaps that are tried, of values within this ratio
_BRIEF = 25  # steps
# The spread of random starts, in decades: about the balanced guesses, and about the user's.
_NEAR, _FAR = 0.8, 1.5
# In nats: two fits tie, they count as one minimum, and another minimum is about equally good.
_TIE, _SAME, _RIVAL = 0.05, 0.5, 2.0
# Two minima are this many standard errors apart, and this share of a parameter's value.
_APART, _APART_SHARE = 3.0, 0.05

# The routes that must reach a fit before no better one is sought, by the doubt about it.
_IF_DOUBTED, _IF_UNMET, _IF_LOOSE = 3, 4, 6
# The misfit, against the data's own spread, of a fit that explains hardly anything, and of one
# that is as close as equations come to a long record.
_POOR, _CLOSE = 0.5, 0.1
_SPARSE = 20  # measurements, below which a misfit could pass for their unknown noise


def fit_spline(
    space: Space,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
) -> Fit:
    """The best fit that the guesses lead to, on a mesh that is fine enough."""
    best = fit_on_mesh(space, guesses, rng, trail, least, near)
    fine = on_fine_mesh(best, Trail(trail.limit, trail.on_step, best.history), least)
    return replace(fine, rivals=best.rivals)


def fit_on_mesh(
    space: Space,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
) -> Fit:
    """The best fit on the space's own mesh, with its `rivals`."""
    search = _Search(space, guesses, rng, trail, least)
    # On a line a route costs less than the tracing.
    cheap = space.dimension == 1 and not search.terms.names and space.size < _LONG
    budget = _CHEAP_ROUTES if cheap else _ROUTES_WITH_TERMS if search.terms.names else _ROUTES
    # There the answer need not rest on a net's; and hidden states can give two equal minima.
    always = 1 + (near is not None) + _hides_states(space) if cheap else 1
    for number, route in enumerate(itertools.islice(search.routes(near), budget)):
        if number >= always and search.is_done():
            break
        search.attempt(route)
    if cheap:
        for route in search.twins():
            search.attempt(route)
    return search.outcome()


class _Search:
    """The minima that the routes so far have led to."""

    def __init__(
        self,
        space: Space,
        guesses: Array,
        rng: np.random.Generator,
        trail: Trail,
        least: float,
    ) -> None:
        self.space, self.trail, self.least = space, trail, least
        self.terms = Terms(space, rng)
        self.first = first_state(space, guesses, self.terms)
        self.guesses = self.first.values[self.first.prior.scalars]
        self.fits: list[Fit] = []
        self._unsolved: list[tuple[State, Trail]] = []
        self._failure: FloatingPointError | None = None
        self._judged: tuple[Fit, int] | None = None

    def routes(self, near: Fit | None) -> Iterator[Route]:
        """Ways to a state that meets the equations, the most promising first."""
        space, first = self.space, self.first
        if near is not None:
            yield lambda trail: tightened(space, state_like(space, near), trail, HOLD_FROM)
        yield partial(self._following, first, False)
        if not len(self.guesses):
            yield partial(self._growing, first, True)
            return
        yield partial(self._following, first, True)
        # The same for every seed, as the answer must be.
        rng, balanced = np.random.default_rng(0), balanced_guesses(space, first)
        yield partial(self._following, self._at(balanced), True)
        yield partial(self._growing, self._at(balanced), False)
        yield partial(self._following, self._at(balanced), False)
        yield partial(self._growing, first, True)
        for number in itertools.count():
            centre, decades = (self.guesses, _FAR) if number % 4 == 3 else (balanced, _NEAR)
            start = self._at(centre * 10 ** rng.normal(0, decades, len(centre)))
            yield partial(
                self._growing if number % 3 == 2 else self._following, start, number % 3 != 1
            )

    def twins(self) -> Iterator[Route]:
        """Starts with two parameters swapped: hidden states can often trade their rates."""
        if not self.fits or not _hides_states(self.space):
            return
        own = Answers(min(self.fits, key=surprise)).parameters
        with np.errstate(all="ignore"):
            pairs = {
                (i, j): abs(np.log(own[i] / own[j])) for i in range(len(own)) for j in range(i)
            }
        alike = [pair for pair in pairs if pairs[pair] < np.log(_TWIN_RATIO)]
        for pair in sorted(alike, key=pairs.__getitem__)[:_TWINS]:
            swapped = own.copy()
            swapped[list(pair)] = own[list(pair[::-1])]
            yield partial(self._following, self._at(swapped), True)

    def attempt(self, route: Route) -> None:
        trail = self.trail.branch()
        try:
            with np.errstate(all="ignore"):
                state = route(trail)
                if state.slack:  # worth more steps only if no route does better
                    self._unsolved.append((state, trail))
                else:
                    self._settle(state, trail)
        except (FloatingPointError, np.linalg.LinAlgError) as failure:
            self._failure = FloatingPointError(failure)

    def is_done(self) -> bool:
        """Whether the best fit has been reached as often as the doubts about it call for."""
        if not self.fits:
            return False
        best = min(self.fits, key=surprise)
        if self._judged is None or self._judged[0] is not best:
            self._judged = (best, _confirmations(best))
        reached = sum(surprise(fit) < surprise(best) + _SAME for fit in self.fits)
        # That some route ended elsewhere shows that there are several minima.
        if reached < len(self.fits):
            return reached >= max(self._judged[1], 2 if len(self.fits) > 2 else 1)
        return reached >= min(self._judged[1], _UNANIMOUS)

    def outcome(self) -> Fit:
        """The best fit. Of minima that are equally good, the one nearest the guesses."""
        if not self.fits and self._unsolved:
            state, trail = self._unsolved[0]
            with np.errstate(all="ignore"):
                self._settle(state, trail)
        if not self.fits:
            raise FloatingPointError(f"No start of the fit led anywhere: {self._failure}.")
        ranked = sorted(self.fits, key=surprise)
        best = ranked[0]
        if len(ranked) == 1 or not len(self.guesses) or self.terms.names or looseness(best).any():
            return best
        errors = Answers(best).errors
        distinct: list[Fit] = []
        for fit in ranked:
            own = Answers(fit).parameters
            apart = np.maximum(_APART * errors, _APART_SHARE * abs(own))
            new = all(np.any(abs(own - Answers(f).parameters) > apart) for f in distinct)
            if (
                new
                and surprise(fit) < surprise(best) + _RIVAL
                and (fit is best or fit.stop != "steps")
            ):
                distinct.append(fit)
        ties = [fit for fit in distinct if surprise(fit) < surprise(best) + _TIE]
        best = min(ties, key=self._distance)
        return replace(best, rivals=tuple(Answers(f).parameters for f in distinct if f is not best))

    def _distance(self, fit: Fit) -> float:
        own = Answers(fit).parameters
        return float(np.sum(abs(own - self.guesses) / (abs(own) + abs(self.guesses) + 1e-300)))

    def _settle(self, state: State, trail: Trail) -> None:
        # A route that is still far behind after a few rounds is not followed to its end.
        if self.fits and not self.terms.names:
            brief = Trail(
                min(trail.limit, len(trail.history) + _BRIEF), trail.on_step, trail.history
            )
            fit = settled(self.space, resized(self.space, state), brief, self.least)
            if fit.converged or surprise(fit) > min(map(surprise, self.fits)):
                self.fits.append(fit)
                return
            state, trail = fit.state, Trail(trail.limit, trail.on_step, fit.history)
        self.fits.append(
            settled(self.space, resized(self.space, state), trail, self.least, self.terms)
        )

    def _at(self, parameters: Array) -> State:
        first, bounds = self.first, self.first.prior.bounds[:, self.first.prior.scalars]
        inside = (bounds[0] < parameters) & (parameters < bounds[1])
        return with_parameters(
            self.space, first, np.where(inside, parameters, self.guesses), 0 * parameters
        )

    def _rescaled(self, state: State) -> State:
        state = resized(self.space, state)
        return self.terms.refocused(state) if self.terms.names else state

    def _following(self, start: State, guesses: bool, trail: Trail) -> State:
        """Follow the data while the parameters find their way, or first solve at the `guesses`."""
        start = start if start is self.first else resized(self.space, start)
        return tightened(self.space, start, trail, fixed=guesses, between=self._rescaled)

    def _growing(self, start: State, guesses: bool, trail: Trail) -> State:
        """Fit a short time span first, over which a wrong frequency does little harm."""
        state = grown(self.space, resized(self.space, start), trail, guesses)
        return tightened(self.space, state, trail, NEARLY_HELD)


def _hides_states(space: Space) -> bool:
    first = space.runs[0].space
    measured = {block.component for block in first.blocks if block.measured}
    return not measured >= set(range(first.joint.component_count))


def _confirmations(fit: Fit) -> int:
    """How many routes must reach a fit before no better one is sought."""
    space, misfit = fit.space, _misfit(fit)
    sparse = any(sum(space.blocks[i].size for i in pool) < _SPARSE for pool in space.pools)
    learns, long = len(space.joint.terms) > 1, space.size >= _LONG
    if misfit > _POOR:  # this is where many poor starts end
        return _CHEAP_ROUTES if unfollowed(fit) or unmet(fit) or sparse else _IF_DOUBTED
    # Far from its best value a rate hardly acts, and on that plateau any dip is a minimum.
    if not (learns or long) and looseness(fit).vague.any():
        return _IF_LOOSE
    if fit.stop in ("stuck", "steps") or unfollowed(fit) or unmet(fit):
        # No equation follows a long, precise record to its noise, and each route there is dear.
        if (long or learns) and misfit < (_CLOSE if long else _POOR):
            return 1
        return _IF_UNMET // 2 if space.size >= _LONG / 2 else _IF_UNMET
    return 1 if learns else _IF_LOOSE if looseness(fit).any() else _IF_DOUBTED if sparse else 1


def _misfit(fit: Fit) -> float:
    """The median over the runs of their worst residuals, against the spread of the data."""
    shares = []
    for run in fit.space.runs:
        measured = [b for b in fit.space.blocks[run.blocks] if b.measured and b.size > 2]
        own = [rms(fit.residuals[b.rows]) / (np.std(b.values) or np.inf) for b in measured]
        shares += [max(own)] if own else []
    return float(np.median(shares)) if shares else np.nan
