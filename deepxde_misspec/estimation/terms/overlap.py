"""Where s can do what a parameter does, leave that to the parameter.

Only their sum is known. So s is made orthogonal, over the record, to each such effect (Plumlee
2017). The corrected equation and its band stay as they are. The parameter gets a value that the
data determine, and s the part that no parameter can take.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...discretization.base import Discretization
from ...discretization.collocation.bases import bases_of
from ...linalg.arrays import Array
from ...linalg.jacobian import Jacobian
from ...linalg.sines import matern
from ..objective import Objective, State, without_prior
from ..result import Fit
from ..scaling.collocation import with_parameters
from ..scaling.sensitivity import unweighted
from ..summary import DECISIVE
from .growth import with_other_terms

_WIDER = 30.0  # times the size at which s rivals the terms of its equation


def without_overlap(fit: Fit, refit: Callable[[Discretization, State], Fit]) -> Fit:
    """The fit as it is where a bound keeps a parameter from taking its part."""
    for name in [c.name for c in fit.space.unknowns.corrections if c.name in bases_of(fit.space)]:
        if (
            not fit.finished
            or fit.state.penalty_scale
            or not without_prior(fit.space, fit.state).any()
        ):
            break
        by_parameters, by_weights = _flat_directions(fit, name)
        if not by_weights.shape[1]:
            continue
        space, state = _projected(fit, name, by_parameters, by_weights)
        try:
            new = refit(space, state)
        except FloatingPointError:
            continue
        if (
            new.finished
            and not new.state.penalty_scale
            and _misfit(new, fit) < _misfit(fit, fit) + DECISIVE
        ):
            scalars, errors = state.prior.scalars, np.linalg.norm(by_parameters, axis=1)
            shares = errors / fit.state.prior.slopes(fit.state.z)[fit.state.prior.scalars]
            owners = [space.layout.part_at(i).owner for i in scalars[shares > 0.05 * shares.max()]]
            new = replace(new, overlapped=tuple(dict.fromkeys([*fit.overlapped, *owners])))
            # The rivals were minima under the prior that s had before.
            fit = fit.continued_by(new).with_solver(rivals=())
    return fit


def _misfit(fit: Fit, weights: Fit) -> float:
    """Half the chi-squared of a fit, under the noise of another."""
    reweighted = replace(fit.state, noise=weights.state.noise, tolerance=weights.state.tolerance)
    return float(np.sum(Objective(fit.space, reweighted).residual(reweighted.z) ** 2) / 2)


def _weights_of(space: Discretization, name: str) -> Array:
    return np.r_[tuple(part.span for part in space.layout.owned(name)[1:])]


def _flat_directions(fit: Fit, name: str) -> tuple[Array, Array]:
    """Columns of changes of the parameters, each with the weights of s that have its effect.

    Along such a direction, what the data seem to say of the parameters comes from the prior of s,
    and fades as that widens.
    """
    space, state, scalars = fit.space, fit.state, fit.state.prior.scalars
    free, weights, found = without_prior(space, state), _weights_of(space, name), []
    for factor in (1.0, _WIDER):
        gain, prior_stds = state.prior.gain.copy(), state.prior.prior_stds.copy()
        for part in space.layout.owned(name)[1:]:
            group = state.prior.group[part.span.start]
            gain[part.span] = np.sqrt(matern(part.piece.count, len(part.piece.inputs), 1.0))
            prior_stds[group] = factor * state.prior.references[group]
        prior = replace(state.prior, gain=gain, prior_stds=prior_stds)
        z = state.z.copy()
        z[weights] *= state.prior.slopes(z)[weights] / prior.slopes(z)[weights]
        linear = Objective(space, replace(state, prior=prior, z=z)).expected(z).linearise(z)
        moves = linear.responses(scalars[free])[0]
        found.append(np.linalg.inv(linear.covariance(scalars[free])) - np.eye(free.sum()))
    # The last term keeps parameters that nothing depends on out of it.
    narrow, wide = (matrix + 1e-3 * np.eye(len(matrix)) for matrix in found)
    scale = np.abs(narrow.diagonal()) ** -0.5
    try:
        kept, directions = linalg.eigh(
            *(
                matrix * np.outer(scale, scale)
                for matrix in (wide, narrow + 1e-12 * np.diag(narrow.diagonal()))
            )
        )
    except linalg.LinAlgError:
        kept, directions = np.ones(len(scale)), np.eye(len(scale))
    forces = (found[1] + np.eye(len(scale))) @ (scale[:, None] * directions[:, kept < 1 / 25])
    changes = prior.slopes(z)[:, None] * (moves @ forces)
    return changes[scalars] * free[:, None], -changes[weights]


def _projected(
    fit: Fit, name: str, by_parameters: Array, by_weights: Array
) -> tuple[Discretization, State]:
    space, state, weights = fit.space, fit.state, _weights_of(fit.space, name)
    jacobian, axes = (
        unweighted(space, state).jacobian(state.z),
        np.zeros((len(state.z), len(weights))),
    )
    axes[weights, np.arange(len(weights))] = 1 / state.prior.slopes(state.z)[weights]
    features = _measure(space, state)[:, None] * Jacobian(jacobian.tiles, jacobian.shape).dot(axes)
    amounts = np.linalg.lstsq(features @ by_weights, features, 1e-6)[0]
    old = bases_of(space)[name]
    term = replace(old, overlaps=by_weights.shape[1])
    new, moved = with_other_terms(space, state, {name: term})
    vectors = np.stack([by_weights.T, amounts], axis=1).ravel()
    moved.prior.centre[new.layout.owned(name)[0].span][2 * old.inputs :] = vectors
    scalars = state.prior.scalars
    taken = state.values[scalars] + by_parameters @ (amounts @ state.values[weights])
    clipped = np.clip(taken, *state.prior.bounds[:, scalars])
    return new, with_parameters(new, moved, clipped, state.prior.slopes(state.z)[scalars] / 10)


def _measure(space: Discretization, state: State) -> Array:
    """The root of each row's share of the equations, as far as the measurements reach."""
    roots = np.zeros(space.size)
    for run in space.runs:
        blocks = space.blocks[run.blocks]
        measured = np.vstack([b.points for b in blocks if b.measured] or [run.space.points])
        low, high = measured.min(axis=0), measured.max(axis=0)
        for block, size in zip(blocks, state.sizes[run.blocks]):
            inside = (((low <= block.points) & (block.points <= high)) | (low == high)).all(axis=1)
            shares = 1 / block.size if block.weights is None else block.weights
            roots[block.rows] = np.sqrt(shares) / size * inside * (not block.smooths)
    return roots
