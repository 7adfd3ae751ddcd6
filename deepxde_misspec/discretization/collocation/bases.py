"""Put Gaussian processes on fixed bases in the place of a spline's default networks."""

from ...problem.basis import first_pieces
from ...problem.forms import Expansion, Network
from ..base import Discretization


def bases_of(space: Discretization) -> dict[str, Expansion]:
    """By name, those that a fit moves."""
    free = {part.owner for part in space.layout.free}
    terms = space.unknowns.terms.items()
    return {name: term for name, term in terms if isinstance(term, Expansion) and name in free}


def with_bases(space: Discretization) -> Discretization:
    """The space as it is, if it has no default network or if anything in it stays opaque."""

    def changed(space: Discretization) -> Discretization:
        problem, free = space.problem, {part.owner for part in space.layout.free}
        of_coordinates = {c.name for c in problem.corrections if c.of_coordinates}
        terms = {
            name: Expansion(
                net.inputs,
                tuple(first_pieces(range(net.inputs), net.outputs, name in of_coordinates)),
            )
            for name, net in _default_networks(space).items()
            if name in free
        }
        return space.for_problem(problem.with_terms(terms), space.trusted) if terms else space

    if not _default_networks(space):
        return space
    found = space.mapped(changed)
    return found if all(run.space.on_arrays for run in found.runs) else space


def _default_networks(space: Discretization) -> dict[str, Network]:
    terms = space.unknowns.terms.items()
    return {name: term for name, term in terms if isinstance(term, Network) and term.is_default}
