"""Give a problem's terms their forms: a constant, Gaussian processes on a basis, or any body."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ...expression.graph import ONE, ZERO, Node, apply, constant, total
from ...linalg.arrays import Array
from ...linalg.sines import products, sines
from ...problem.basis import Piece
from ...problem.magnitudes import Magnitudes
from ...problem.value import Basis, Problem, Term, Unknown, argument, parameter
from ..terms.processes import deviations
from .objective import Objective


def bare(problem: Problem) -> Problem:
    """With every term zero, and without their weights and constants."""
    return replace(
        problem,
        parameters=tuple(unknown for unknown in problem.parameters if unknown.term is None),
        terms=tuple(replace(term, body=ZERO, basis=None) for term in problem.terms),
        constraints=None,
    )


def without_discrepancies(problem: Problem) -> Problem:
    """`bare`, with only the terms that the equations call. Those stand first."""
    problem = bare(problem)
    return replace(problem, terms=tuple(term for term in problem.terms if not term.arguments))


def with_body(
    problem: Problem,
    index: int,
    unknowns: Sequence[Unknown],
    body: Callable[[int], Node],
    basis: Basis | None = None,
) -> Problem:
    """For a term that is zero so far. `body` takes the place of its first unknown."""
    terms = list(problem.terms)
    terms[index] = replace(terms[index], body=body(len(problem.parameters)), basis=basis)
    return replace(problem, parameters=(*problem.parameters, *unknowns), terms=tuple(terms))


def with_constants(problem: Problem) -> Problem:
    """The equations as written, with a constant for each term that they call.

    That of a measured source is added to its sketch.
    """
    problem = bare(problem)
    for index, term in enumerate(problem.terms):
        if not term.arguments:
            level = Unknown(term.name, term.guess, *term.bounds, term=index, hidden=True)
            problem = with_body(problem, index, [level], lambda i, t=term: parameter(i) + t.sketch)  # type: ignore[misc]
    return problem


def with_basis(problem: Problem, index: int, basis: Basis) -> Problem:
    """A weight is named after its frequencies, so that it is known again in a finer basis."""
    term, (middle, half) = problem.terms[index], basis.box
    weights = [
        Unknown(f"{index} {piece.inputs} {orders}", 0.0, width=width, term=index, hidden=True)
        for piece, row in zip(basis.pieces, basis.table)
        for orders, width in zip(
            np.ndindex(*[piece.count] * len(piece.inputs) * bool(piece.count)),
            np.maximum(deviations(piece, row), 1e-100 * basis.size).tolist(),
        )
    ]

    def body(start: int) -> Node:
        scaled = [(argument(i) - m) * (1 / h) for i, (m, h) in enumerate(zip(middle, half))]
        parts = [constant(basis.level)]
        for piece in basis.pieces:
            plain = reduce(Node.__mul__, [scaled[i] for i in piece.inputs], ONE)
            parts.append(
                piece.expansion(scaled, start) if piece.count else parameter(start) * plain
            )
            start += piece.size
        return _bounded(term, total(parts))

    return with_body(problem, index, weights, body, basis)


def with_bases(problem: Problem, bases: Mapping[int, Basis]) -> Problem:
    """Those of all its terms."""
    problem = bare(problem)
    for index, basis in bases.items():
        problem = with_basis(problem, index, basis)
    return problem


def bases_of(problem: Problem) -> dict[int, Basis]:
    return {index: term.basis for index, term in enumerate(problem.terms) if term.basis}


def _bounded(term: Term, raw: Node) -> Node:
    """The processes give the logarithm of the distance from one bound, or the logit of two."""
    lower, upper = term.bounds
    if np.isfinite(term.bounds).all():
        return lower + (upper - lower) * apply("sigmoid", raw)
    if np.isfinite(term.bounds).any():
        return lower + apply("exp", raw) if np.isfinite(lower) else upper - apply("exp", raw)
    return raw


def unbounded(term: Term, values: Array) -> Array:
    """The reverse of those bounds."""
    distances = [
        np.maximum(side * (values - end), 1e-300) for side, end in zip((1, -1), term.bounds)
    ]
    logs = [np.log(distance) for distance, end in zip(distances, term.bounds) if np.isfinite(end)]
    return values if not logs else logs[0] - logs[1] if logs[1:] else logs[0]


def features(basis: Basis, inputs: Array) -> Array:
    """A column for each weight, at these rows of inputs."""
    scaled = ((inputs - basis.box[0]) / basis.box[1]).T

    def of(piece: Piece) -> Array:
        factors = [sines(piece.count, 0, scaled[i]) for i in piece.inputs]
        return products(factors) if factors else np.ones((len(inputs), 1))

    return np.hstack(list(map(of, basis.pieces)))


def places_of(problem: Problem, index: int) -> Array:
    """Where a term's weights or constants stand among the values."""
    return np.flatnonzero([unknown.term == index for unknown in problem.unknowns])


def objective_like(source: Objective, problem: Problem) -> Objective:
    """That of a problem with the same free parameters. A term's have their widths as sizes."""
    count = sum(unknown.term is None for unknown in problem.parameters)
    widths = [unknown.width or abs(unknown.guess or 1.0) for unknown in problem.parameters[count:]]
    sizes = source.sizes
    return Objective(problem, Magnitudes(np.r_[sizes.parameters[:count], widths], sizes.variables))


def carried(source: Problem, values: Array, target: Problem) -> Array:
    """Values for another problem of the same runs: by name, or else the guesses."""
    known = {unknown.name: index for index, unknown in enumerate(source.parameters)}
    found = np.zeros(len(target.unknowns))
    for index, wanted in enumerate(target.parameters):
        old = known.get(wanted.name)
        found[target.places[:, index]] = (
            wanted.guess or 0.0 if old is None else values[source.places[:, old]]
        )
    return found
