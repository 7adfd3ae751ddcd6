"""The free term and the laws that were found for it, as candidates beside the edits."""

from dataclasses import replace

import numpy as np

from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.terms import Trial
from ..expression.derivatives import partial_derivatives
from ..expression.graph import ZERO, nodes_of
from ..problem.value import TIME, Problem, derivative
from ..symbolic.law import is_stated, refit_of
from ..symbolic.laws import Laws, rankings_of
from .draft import free_name, names_in
from .search import Search, Step

# Their shares of the prior, beside those of the edits. A shape that fits anything gets little.
FORMULAS, FREE = 0.13, 0.02
# A free term's prior is tuned on these data, and a wavy one can follow any record. So it pays a nat
# for each of its processes, and for each effective unknown beyond so many.
_SMOOTH = 10
_MOST, _LEAST_WEIGHT = 6, 0.01  # laws that are weighed, and their weight against the first


def add_free_term(search: Search, fit: ShootingFit) -> None:
    terms = fit.problem.terms
    used = [t.arguments[n.data] for t in terms for n in nodes_of([t.body], "argument")]
    if TIME in used:  # which can follow any misfit, and explains none
        step = Step("unknown", "free", ("Something that no edit explains changes with time",))
    else:
        shape = " and ".join(["{}"] * len(used)) or "no state"
        step = Step("term", "free", (f"A term in {shape} is missing, of no simple form", *used))
    pieces = sum(piece.count > 0 for term in terms if term.basis for piece in term.basis.pieces)
    waves = fit.objective.determined(fit.minimum.freedom) - len(fit.problem.free_places)
    waves -= mixing.leverages.sum() if (mixing := fit.minimum.squares.mixing) else 0.0
    prior = np.log(FREE / len(fit.problem.states)) - pieces - max(waves - _SMOOTH, 0)
    search.add((step,), prior, Trial(fit.objective, fit.minimum))


def add_laws(search: Search, laws: Laws) -> None:
    ranking = [law for law in rankings_of(laws)[0][1] if law.template != 0 or rankings_of(laws)[1:]]
    for rank, law in enumerate(ranking):
        stated = is_stated(law)
        wanted = stated or (rank < _MOST and law.weight >= _LEAST_WEIGHT * ranking[0].weight)
        if (
            wanted
            and (refit := refit_of(law))
            and any(formula.template for formula in refit.formulas)
        ):
            fit, problem = refit.fit, _written_out(refit.fit.problem)
            objective = Objective(problem, fit.objective.sizes)
            code = sum(formula.log_prior for formula in refit.formulas) - np.log(
                len(problem.states)
            )
            prior = np.log(FORMULAS) + (0.0 if stated else code)
            search.add((_step(fit.problem, stated),), prior, Trial(objective, fit.minimum))


def _step(fitted: Problem, stated: bool) -> Step:
    """Its sentence has the term as it stands on the right of its first equation."""
    index, added = next(
        pair for pair in enumerate(fitted.evaluated(fitted.discrepancies)) if pair[1] != ZERO
    )
    kind = "time" if TIME in nodes_of([added], "coordinate") else "term"
    (slope,) = partial_derivatives(
        [fitted.states[index].residual], [derivative(index, len(fitted.states[index].starts))]
    )[0]
    term = -added / slope if slope != ZERO else added
    words = ("The equation of {} lacks the term {}", derivative(index), term)
    return Step(kind, f"form {added.digest.hex()}" if stated else "formula", words)


def _written_out(problem: Problem) -> Problem:
    """With its formulas in its equations, and their constants as parameters."""
    taken, parameters = names_in(problem), []
    for unknown in problem.parameters:
        if unknown.term is not None:
            taken.add(name := free_name(unknown.name.rpartition(": ")[2], taken))
            unknown = replace(unknown, name=name, term=None)
        parameters.append(unknown)
    return replace(problem, states=problem.corrected, terms=(), parameters=tuple(parameters))
