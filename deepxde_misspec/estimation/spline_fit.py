"""The fit of a spline, from first guesses to its bases, its mesh and its model of the errors."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..discretization.base import Discretization, shared_values
from ..discretization.collocation.bases import with_bases
from ..linalg.arrays import Array
from .adaptivity.refine import on_fine_mesh
from .continuation import approached, settled
from .errors.models import allows_forces, with_forces
from .errors.selection import mixture_of, with_error_model
from .multistart import misfit_share, multistart
from .objective import State
from .residual_tests import lack_of_fit_evidence
from .result import Fit, Trail
from .scaling.collocation import first_state, resized
from .terms.growth import with_enough_sines
from .terms.location import Search, open_corrections
from .terms.overlap import without_overlap
from .terms.ranges import Terms


@dataclass(frozen=True)
class SplineFitter:
    rng: np.random.Generator
    trail: Trail
    least: float  # the tolerance at which exact terms count as met

    def fit(
        self, space: Discretization, guesses: Array, near: Fit | None = None, bases: bool = True
    ) -> Fit:
        """`near` is a fit of the same problem to start from. Without `bases`, networks stay."""
        expanded = with_bases(space) if bases else space
        if expanded is not space and (corrections := open_corrections(space)):
            name = next(iter(corrections.values())).name
            written = expanded.mapped(lambda one: one.for_problem(one.problem.without(name)))
            start = self.following(written, shared_values(space, guesses, written))
            located = Search(corrections).located(start, self.from_near)
            return replace(self.finished(located), location=located.location)
        guesses = guesses if expanded is space else shared_values(space, guesses, expanded)
        best = self.with_bases(
            multistart(expanded, guesses, self.rng, self.trail, self.least, near)
        )
        # A force lets the solution follow the data where no start of the plain equation does.
        lost = best.state.penalty_scale or (misfit_share(best) > 0.3 and lack_of_fit_evidence(best))
        if lost and allows_forces(expanded) and with_forces(expanded, True) is not expanded:
            with suppress(FloatingPointError):
                other = self.finished(self.following(expanded, guesses))
                if best.state.penalty_scale or evidence_cost(other) < evidence_cost(best):
                    return other
        return self.finished(best).with_solver(rivals=best.rivals)

    def located(self, search: Search, written: Fit, refine: bool = True) -> Fit:
        """With the term that the search finds, from a fit of the equation as written."""
        # A fit that is near its data serves as it is.
        start = (
            written if _is_near(written) else self.following(written.space, written.state.values)
        )
        found = search.located(start, self.from_near)
        return replace(self.finished(found, refine), location=found.location)

    def following(self, space: Discretization, guesses: Array) -> Fit:
        """A fit that stays near the data though the equation be wrong: an ODE gets a force."""
        if all(run.space.is_ode for run in space.runs):
            space = space.mapped(lambda part: part.with_forces(range(part.problem.equation_count)))
        return multistart(space, guesses, self.rng, self.trail, self.least, starts=3)

    def from_near(self, space: Discretization, near: Fit) -> Fit:
        """On the space's own mesh, from the solution and the parameters of another fit."""
        guesses, found = shared_values(near.space, near.state.values, space), list[Fit]()
        # While a PDE is only penalised, a free term can take the place of its highest derivative,
        # and leave it without diffusion. So it also starts small, on the equations.
        if space.dimension > 1 and _is_near(near):
            with suppress(FloatingPointError):
                found.append(self.beside(space, near))
        if not found or not found[0].finished or lack_of_fit_evidence(found[0]):
            found.append(multistart(space, guesses, self.rng, self.trail, self.least, near, 2))
        met = [fit for fit in found if not fit.state.penalty_scale] or found[-1:]
        return self.with_bases(min(met, key=evidence_cost) if met[1:] else met[0])

    def beside(self, space: Discretization, near: Fit) -> Fit:
        """A quick fit with a further term, beside one that meets its equations and the data."""
        terms, trail = Terms(space, self.rng), self.trail.branch()
        state = first_state(space, shared_values(near.space, near.state.values, space), terms, near)
        levels = dict(zip((block.name for block in near.space.blocks), near.state.noise))
        noise = [
            levels[b.name] if b.estimated else level for b, level in zip(space.blocks, state.noise)
        ]
        # The term is small, if there is one.
        prior_stds = state.prior.prior_stds * np.where(state.prior.processes, 0.1, 1.0)
        state = replace(
            state,
            noise=np.array(noise),
            penalty_scale=0.0,
            prior=replace(state.prior, prior_stds=prior_stds),
        )
        return settled(space, approached(space, state, trail), trail, self.least)

    def with_bases(self, fit: Fit) -> Fit:
        trail = self._after(fit)

        def refit(space: Discretization, state: State) -> Fit:
            state = resized(space, approached(space, state, trail))
            return settled(space, state, trail, self.least, Terms(space, self.rng))

        return with_enough_sines(fit, refit)

    def finished(self, fit: Fit, refine: bool = True) -> Fit:
        """On a fine mesh and under its error model. A mesh's error must not pass for the data's."""
        trail = self._after(fit)

        def refit(space: Discretization, state: State) -> Fit:
            state = resized(space, approached(space, state, trail))
            return settled(space, state, trail, self.least)

        forced = any(block.forced for block in fit.space.blocks)
        fine = on_fine_mesh(fit, trail, self.least) if refine and not forced else fit
        chosen = with_error_model(fine, refit)
        if refine and (forced or chosen is not fine):
            chosen = on_fine_mesh(chosen, trail, self.least)
        return without_overlap(chosen, refit)

    def refined(self, fit: Fit) -> Fit:
        """One that was `finished` without a fine mesh, with it."""
        fine = on_fine_mesh(fit, self._after(fit), self.least)
        return fine if fine.space is fit.space else self.finished(fine)

    def _after(self, fit: Fit) -> Trail:
        return Trail(self.trail.limit, self.trail.on_step, fit.history)


def _is_near(fit: Fit) -> bool:
    return misfit_share(fit) < 0.3 and not fit.state.penalty_scale


def evidence_cost(fit: Fit) -> float:
    """Minus the log marginal likelihood, over all the error models that are open."""
    mixture = mixture_of(fit)
    return fit.negative_log_evidence if mixture is None else mixture.cost
