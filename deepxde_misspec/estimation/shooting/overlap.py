"""Where s can do what a parameter does, leave that to the parameter.

Only their sum is known. So the prior of s is made orthogonal, over the record, to each such effect
(Plumlee 2017). The corrected equation and its band stay as they are.
"""

from dataclasses import replace

import numpy as np

from ...expression.derivatives import partial_derivatives
from ...expression.graph import nodes_of
from ...linalg.arrays import Array
from ...problem.value import Problem, derivative, parameter
from ..summary import DECISIVE
from ..terms.processes import deviations
from .bases import bases_of, features, places_of
from .objective import Errors
from .terms import TermFitter, Trial, size_of

_MIMICKED = 1e-4  # the share of an effect's square that a term leaves, if it can have that effect
_FAINT = 1e-5  # against the strongest shape that a term can take: one that it cannot
_TIGHT = 1e-3  # against what the data can tell: what the prior leaves of such an effect


class GuardedFitter(TermFitter):
    """Where a parameter stands on a highest derivative, the overlap is taken out from the start.

    Else s cancels the rest of the equation, the parameter falls to zero, and the least ripple of s
    then follows the noise.
    """

    def started(self, problem: Problem, values: Array, errors: Errors) -> Trial | None:
        if problem.constraints is None and _has_a_free_mass(problem):
            start = self.descended(problem, values, errors, 0)
            if start and (held := without_overlap(start, self)[0]) is not start:
                return held
        return super().started(problem, values, errors)


def _has_a_free_mass(problem: Problem) -> bool:
    tops = [derivative(index, len(state.starts)) for index, state in enumerate(problem.states)]
    masses = partial_derivatives([state.residual for state in problem.states], tops)
    return any(nodes_of(column, "value") for column in masses)


def without_overlap(trial: Trial, fitter: TermFitter) -> tuple[Trial, tuple[str, ...]]:
    """With the names of those parameters, unless a bound keeps them from taking their part."""
    problem, solution = trial.problem, trial.solution()
    free = [
        i
        for i, unknown in enumerate(problem.parameters)
        if unknown.term is None and not unknown.per_run and unknown.prior is None
    ]
    bases = {i: basis for i, basis in bases_of(problem).items() if problem.terms[i].shares}
    if not (free and bases):
        return trial, ()
    residuals = [state.residual for state in problem.states]
    sizes = np.array([size_of(residual, solution) for residual in residuals])
    slopes = partial_derivatives(problem.evaluated(residuals), list(map(parameter, free)))
    effects = np.column_stack([(solution(slope) / sizes).T.ravel() for slope in slopes])
    curves, smooth = [], []
    for index, basis in bases.items():
        term = problem.terms[index]
        design = features(basis, solution(term.arguments)) * solution([term.gate])
        curves.append(np.kron((term.shares / sizes)[:, None], design))
        smooth += [deviations(piece, np.log([basis.size, 1.0, 1.5])) for piece in basis.pieces]
    mixtures = _mimicked(effects, np.hstack(curves) * np.concatenate(smooth))
    if not mixtures.shape[1]:
        return trial, ()
    places, weights = problem.places[0, free], np.hstack([places_of(problem, i) for i in bases])
    amounts = (effects @ mixtures).T @ np.hstack(curves)  # of each effect, for each weight
    jacobian = trial.minimum.squares.jacobian[:, places]
    constraints = np.zeros((len(amounts), len(trial.values)))
    constraints[:, weights] = (
        amounts * np.linalg.norm(jacobian @ mixtures, axis=0)[:, None] / _TIGHT
    )
    # The parameters start with the part that is theirs, and the terms without it.
    values, taken = trial.values.copy(), amounts @ trial.values[weights]
    widths = np.concatenate(smooth)
    values[weights] -= widths * _ridge(np.hstack(curves) * widths, effects @ mixtures @ taken)
    values[places] += mixtures @ taken
    new = fitter.descended(replace(problem, constraints=constraints), values, trial.minimum.errors)
    new = new and fitter.settled(new.problem, new.values, new.minimum.errors, 3)
    if new is None or _misfit(new, trial) > _misfit(trial, trial) + DECISIVE:
        return trial, ()
    shares = np.linalg.norm(mixtures, axis=1) * np.linalg.norm(effects, axis=0)
    return new, tuple(problem.parameters[i].name for i, share in zip(free, shares) if share > 0.05)


def _misfit(trial: Trial, weights: Trial) -> float:
    """Half the chi-squared of a fit, under the errors of another."""
    residuals = trial.objective.weighted(trial.minimum.point, weights.minimum.errors).residuals
    return float(residuals @ residuals) / 2


def _ridge(curves: Array, goals: Array) -> Array:
    axes, strengths, weights = np.linalg.svd(curves, full_matrices=False)
    return (weights.T * strengths / (strengths**2 + (_FAINT * strengths[0]) ** 2)) @ (
        axes.T @ goals
    )


def _mimicked(effects: Array, curves: Array) -> Array:
    """Columns of changes of the parameters, whose effects are orthonormal and among the curves."""
    norms = np.linalg.norm(effects, axis=0)
    norms[norms == 0] = np.inf
    axes, strengths, mixtures = np.linalg.svd(effects / norms, full_matrices=False)
    kept = strengths > 1e-6
    left = axes[:, kept] - curves @ _ridge(curves, axes[:, kept])
    shares, turned = np.linalg.eigh(left.T @ left)
    return (mixtures[kept].T / strengths[kept] / norms[:, None]) @ turned[:, shares < _MIMICKED]
