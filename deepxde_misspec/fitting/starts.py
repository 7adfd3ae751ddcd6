"""Find the best minimum of a square scheme, from as many starts as it takes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..graphs.joint import SOLUTION
from ..numerics.arrays import Array, rms
from ..spaces.spline import SplineSpace
from .holding import settled, tightened
from .meshing import on_fine_mesh
from .objective import State
from .outset import first_state, resized, state_like
from .result import Fit, Trail, default_tolerance
from .scatter import unfollowed, unmet
from .terms import Terms


def fit_spline(
    space: SplineSpace,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
) -> Fit:
    """The best fit that the guesses lead to, on a mesh that is fine enough."""
    best = fit_on_mesh(space, guesses, rng, trail, least, near)
    return on_fine_mesh(best, Trail(trail.limit, trail.on_step, best.history), least)


def fit_on_mesh(
    space: SplineSpace,
    guesses: Array,
    rng: np.random.Generator,
    trail: Trail,
    least: float,
    near: Fit | None = None,
) -> Fit:
    """The best fit on the space's own mesh."""
    search = _Search(space, guesses, rng, trail, least)
    routes: list[Callable[[Trail], State]] = (
        [partial(search.from_fit, near)] if near is not None else []
    )
    routes.append(search.following_data)
    if len(search.first.prior.scalars):
        routes.append(search.following_guesses)
    # On a line a route costs less than the tracing, and few points can hide a poor minimum.
    cheap = len(space.mesh.breaks) == 1 and not search.terms.names and space.size < 5000
    for route in routes:
        if cheap or search.doubtful():
            search.attempt(route)
    return search.best()


def surprise(fit: Fit) -> float:
    """Minus the log likelihood of the measurements, with each unknown noise at its best."""
    space, state, total = fit.space, fit.state, 0.0
    sigma = state.sigma(space.blocks)
    for block, size in zip(space.blocks, state.sizes):
        r = fit.residuals[block.rows]
        if block.noisy and not block.estimated:
            total += np.sum((r / sigma[block.rows]) ** 2) / 2
        elif block.estimated or (block.exact and not block.held):
            total += block.size * np.log(
                max(rms(r), default_tolerance(space) * size * block.exact, 1e-300)
            )
    return float(total + np.sum(state.z[space.layout.span(SOLUTION).stop :] ** 2) / 2)


class _Search:
    def __init__(
        self,
        space: SplineSpace,
        guesses: Array,
        rng: np.random.Generator,
        trail: Trail,
        least: float,
    ) -> None:
        self.space, self.rng, self.trail, self.least = space, rng, trail, least
        self.terms = Terms(space, rng)
        self.first = first_state(space, guesses, self.terms)
        self.fits: list[Fit] = []
        self._failure: FloatingPointError | None = None

    def attempt(self, route: Callable[[Trail], State]) -> None:
        trail = self.trail.branch()
        try:
            state = resized(self.space, route(trail))
            self.fits.append(settled(self.space, state, trail, self.least, self.terms))
        except FloatingPointError as failure:
            self._failure = failure

    def doubtful(self) -> bool:
        """Whether the best fit so far gives a reason to go on."""
        if not self.fits:
            return True
        best = self.best()
        return bool(best.state.slack or best.stop == "stuck" or unfollowed(best) or unmet(best))

    def best(self) -> Fit:
        if not self.fits:
            raise FloatingPointError(f"No start of the fit led anywhere: {self._failure}.")
        return min(self.fits, key=lambda fit: (fit.state.slack > 0, surprise(fit)))

    def _rescaled(self, state: State) -> State:
        state = resized(self.space, state)
        return self.terms.refocused(state) if self.terms.names else state

    def from_fit(self, near: Fit, trail: Trail) -> State:
        return tightened(self.space, state_like(self.space, near), trail, 0.03)

    def following_data(self, trail: Trail) -> State:
        """The solution stays near the data while the parameters find their way."""
        return tightened(self.space, self.first, trail, between=self._rescaled)

    def following_guesses(self, trail: Trail) -> State:
        """The equation is solved at the guesses first, as a classical fit would."""
        return tightened(self.space, self.first, trail, fixed=True, between=self._rescaled)
