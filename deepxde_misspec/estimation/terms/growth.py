"""Enlarge a basis that is too coarse for its term, and drop the processes that are not needed."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...discretization.base import Discretization, shared_values
from ...discretization.collocation.bases import bases_of
from ...discretization.prior import transplanted
from ...linalg.arrays import Array, rms
from ...linalg.sines import matern
from ...problem.basis import Piece
from ...problem.forms import Expansion
from ...problem.formulation import Formulation
from ..errors.models import INDEPENDENT, family_of, is_open
from ..errors.selection import with_error_model
from ..multistart import misfit_share
from ..objective import Objective, State
from ..residual_tests import lack_of_fit_evidence
from ..result import Fit
from .processes import MOST_BESIDE_ERRORS, MOST_SINES, is_affordable, resized

log = logging.getLogger(__name__)

# Of the data's spread. With no noise stated, a basis would go on to follow a sensor's last flaws.
_CLOSE = 1e-3
_LEFT = 0.9  # of the RMS misfit of data that are still not followed


def with_enough_sines(fit: Fit, refit: Callable[[Discretization, State], Fit]) -> Fit:
    """A basis doubles while the data determine half a weight among its highest frequencies.

    The errors get their model first, or the basis would grow to follow them.
    """
    terms, grows = _resized_terms(fit)
    if grows and is_open(fit.space):
        fit = with_error_model(fit, refit)
        terms, grows = _resized_terms(fit)
    while terms:
        log.info("the bases now have %s weights", {n: t.ends[-1] for n, t in terms.items()})
        try:
            better = refit(*with_other_terms(fit.space, fit.state, terms))
        except FloatingPointError:
            break
        if better.state.penalty_scale or (grows and not _pays(better, fit)):
            break
        fit = fit.continued_by(better)
        if not grows:
            break
        terms, grows = _resized_terms(fit)
    return fit


def _pays(larger: Fit, fit: Fit) -> bool:
    """Residuals that are not noise reward any detail, so then a basis must remove much of them."""
    if larger.negative_log_evidence > fit.negative_log_evidence + 1:
        return False
    missed = lack_of_fit_evidence(larger)
    left = [
        rms(larger.residuals[new.rows]) / rms(fit.residuals[old.rows])
        for new, old in zip(larger.space.blocks, fit.space.blocks)
        if new.name in missed
    ]
    return min(left, default=0.0) < _LEFT


def _resized_terms(fit: Fit) -> tuple[dict[str, Expansion], bool]:
    """The bases that should change, and whether any grows."""
    terms, grows, bases = dict[str, Expansion](), False, bases_of(fit.space)
    if not (fit.finished and bases) or fit.state.penalty_scale:
        return terms, grows
    linear = Objective(fit.space, fit.state).linearise(fit.state.z)
    most = MOST_SINES if family_of(fit.space, fit.state) == INDEPENDENT else MOST_BESIDE_ERRORS
    if all(block.estimated for block in fit.space.blocks if block.measured):
        most = dict.fromkeys(most, 0) if misfit_share(fit) < _CLOSE else most
    measurements = sum(block.size for block in fit.space.blocks if block.measured)
    for name, term in bases.items():
        span = fit.space.layout.span(name)
        weights = np.arange(span.stop - term.ends[-1], span.stop)
        shares = np.split(1 - linear.weight_covariance(weights).diagonal(), term.ends[1:-1])
        pieces = [
            new for piece, share in zip(term.pieces, shares) if (new := resized(piece, share, most))
        ]
        if not is_affordable(sum(piece.size for piece in pieces), measurements):
            kept = {piece.inputs for piece in pieces if piece.count}
            pieces = [piece for piece in term.pieces if piece.inputs in kept or not piece.count]
        grows |= not set(pieces) <= set(term.pieces)
        if pieces != list(term.pieces):
            terms[name] = Expansion(term.inputs, tuple(pieces))
    return terms, grows


def with_other_terms(
    space: Discretization, state: State, terms: Mapping[str, Expansion]
) -> tuple[Discretization, State]:
    """With these bases, by their names in the whole. Pieces that stay keep weights and priors."""
    owners = {run.space: run.owners for run in space.runs}

    def changed(part: Discretization) -> Formulation:
        return part.problem.with_terms({n: terms[w] for n, w in owners[part].items() if w in terms})

    new, moved = restated(space, state, changed, set(terms))
    prior, old, z = moved.prior, state.prior, moved.z
    for name, term in terms.items():
        (fixed, *parts), (before, *others) = new.layout.owned(name), space.layout.owned(name)
        prior.centre[fixed.span][: 2 * term.inputs] = old.centre[before.span][: 2 * term.inputs]
        known = {(*p.piece[:2], p.piece.count > 0): p for p in others}
        for part in parts:
            piece, source = part.piece, known[*part.piece[:2], part.piece.count > 0]
            group, was = prior.group[part.span.start], old.group[source.span.start]
            for field in ("prior_stds", "references", "shapes"):
                getattr(prior, field)[group] = getattr(old, field)[was]
            prior.gain[part.span] = np.sqrt(
                matern(piece.count, len(piece.inputs), *np.exp(prior.shapes[group]))
            )
            prior.centre[part.span] = _padded(old.centre[source.span], source.piece, piece)
            moves = _padded((old.gain * state.z)[source.span], source.piece, piece)
            z[part.span] = moves / prior.gain[part.span]
    return new, moved


def restated(
    space: Discretization, state: State, changed: Callable[[Any], Formulation], without: set[str]
) -> tuple[Discretization, State]:
    """The same solution for a changed problem, with the terms in `without` left blank."""
    new = space.mapped(lambda part: part.for_problem(changed(part), part.trusted))
    values = shared_values(space, state.values, new)
    prior, z = transplanted(state.prior, state.z, new.layout, values, without)
    names = [block.name for block in space.blocks]
    kept = [names.index(block.name) for block in new.blocks]
    fields = {name: getattr(state, name)[kept] for name in ("sizes", "noise", "memory")}
    return new, replace(state, prior=prior, z=z, **fields)


def _padded(weights: Array, old: Piece, new: Piece) -> Array:
    table = weights.reshape([max(old.count, 1)] * max(len(old.inputs), 1))
    return np.pad(table, (0, new.count - old.count)).ravel()
