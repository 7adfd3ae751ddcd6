"""The free term and the laws that were found for it, as candidates beside the edits."""

from dataclasses import replace

import numpy as np

from ..estimation.shooting.bases import bases_of, with_bases
from ..estimation.shooting.descent import descend
from ..estimation.shooting.fit import ShootingFit
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.terms import Trial
from ..expression.derivatives import partial_derivatives
from ..expression.graph import ZERO, Node, nodes_of, substituted
from ..problem.names import free_name
from ..problem.value import TIME, Problem, Term, argument, call, derivative, parameter
from ..symbolic.law import is_stated, refit_of
from ..symbolic.laws import Laws, rankings_of
from .search import Search, Step

# Their shares of the prior, beside those of the edits. A shape that fits anything gets little.
FORMULAS, FREE = 0.13, 0.02
# A free term's prior is tuned on these data, and a wavy one can follow any record. So it pays a nat
# for each of its processes, and for each effective unknown beyond so many.
_SMOOTH = 10
_MOST, _LEAST_WEIGHT = 6, 0.01  # laws that are weighed, and their weight against the first


def add_free_term(search: Search, fit: ShootingFit) -> None:
    terms = [term for term in fit.problem.terms if term.arguments]
    used = [t.arguments[n.data] for t in terms for n in nodes_of([t.body], "argument")]
    if TIME in used:  # which can follow any misfit, and explains none
        step = Step("unknown", "free", ("Something that no edit explains changes with time",))
    else:
        shape = " and ".join(["{}"] * len(used)) or "no state"
        step = Step("term", "free", (f"A term in {shape} is missing, of no simple form", *used))
    pieces = sum(piece.count > 0 for term in terms if term.basis for piece in term.basis.pieces)
    trial = Trial.of(fit)
    waves = _waves(trial)
    waves -= _waves(search.candidates[0].weighed.trial) if terms != [*fit.problem.terms] else 0.0
    waves -= mixing.leverages.sum() if (mixing := fit.minimum.squares.mixing) else 0.0
    prior = np.log(FREE / len(fit.problem.states)) - pieces - max(waves - _SMOOTH, 0)
    search.add((step,), prior, trial)


def _waves(trial: Trial) -> float:
    """The effective unknowns of a fit, without its parameters."""
    return trial.objective.determined(trial.minimum.freedom) - len(trial.problem.free_places)


def add_laws(search: Search, laws: Laws) -> None:
    ranking = [law for law in rankings_of(laws)[0][1] if law.template != 0 or rankings_of(laws)[1:]]
    for rank, law in enumerate(ranking):
        stated = is_stated(law)
        wanted = stated or (rank < _MOST and law.weight >= _LEAST_WEIGHT * ranking[0].weight)
        if (
            wanted
            and (refit := refit_of(law))
            and any(formula.template for formula in refit.formulas)
            and _has_only_formulas(refit.fit.problem)
            and (trial := _written_out(refit.fit))
        ):
            problem = refit.fit.problem
            code = sum(formula.log_prior for formula in refit.formulas) - np.log(
                len(problem.states)
            )
            prior = np.log(FORMULAS) + (0.0 if stated else code)
            search.add((_step(problem, stated),), prior, trial)


def _has_only_formulas(problem: Problem) -> bool:
    """In its discrepancies. A formula for a Function corrects nothing."""
    return problem.is_free and all(bool(t.arguments) != bool(t.basis) for t in problem.terms)


def _step(fitted: Problem, stated: bool) -> Step:
    """Its sentence has the term as it stands on the right of its first equation."""
    index, added = next(
        pair for pair in enumerate(fitted.evaluated(fitted.discrepancies)) if pair[1] != ZERO
    )
    kind = "time" if TIME in nodes_of([added], "coordinate") else "term"
    (slope,) = partial_derivatives(
        [fitted.states[index].residual], [derivative(index, len(fitted.states[index].starts))]
    )[0]
    (term,) = substituted([-added / slope if slope != ZERO else added], _weights_last(fitted)[1])
    words = ("The equation of {} lacks the term {}", derivative(index), term)
    return Step(kind, f"form {added.digest.hex()}" if stated else "formula", words)


def _written_out(fit: ShootingFit) -> Trial | None:
    """With its formulas in its equations, and their constants as parameters.

    Those come to stand before the weights of the terms that the equations call.
    """
    problem, bases = fit.problem, bases_of(fit.problem)
    terms = tuple(
        term if term.arguments else replace(term, body=_own_call(index, term))
        for index, term in enumerate(problem.terms)
    )
    order, moved = _weights_last(problem)
    taken, parameters = problem.names, []
    for unknown in (problem.parameters[index] for index in order):
        if unknown.term is not None and unknown.term not in bases:
            taken.add(name := free_name(unknown.name.rpartition(": ")[2], taken))
            unknown = replace(unknown, name=name, term=None)
        parameters.append(unknown)
    states = tuple(state.substituted(moved) for state in replace(problem, terms=terms).corrected)
    called = tuple(term for term in problem.terms if not term.arguments)
    new = replace(problem, states=states, terms=called, parameters=tuple(parameters))
    sizes = replace(fit.objective.sizes, parameters=fit.objective.sizes.parameters[order])
    if not bases:
        return Trial(Objective(new, sizes), fit.minimum, fit.models)
    objective = Objective(with_bases(new, bases), sizes)
    z = fit.point.z[np.argsort([u.term in bases for u in problem.unknowns], kind="stable")]
    minimum = descend(objective, z, fit.minimum.errors, fit.tolerance, 0, 0)
    return Trial(objective, minimum) if minimum else None


def _weights_last(problem: Problem) -> tuple[list[int], dict[Node, Node]]:
    """That order of the parameters, and what each becomes in it."""
    bases, count = bases_of(problem), len(problem.parameters)
    order = sorted(range(count), key=lambda index: problem.parameters[index].term in bases)
    return order, {parameter(old): parameter(new) for new, old in enumerate(order)}


def _own_call(index: int, term: Term) -> Node:
    """The body with which a term stays a call."""
    return call(index, list(map(argument, range(len(term.labels)))))
