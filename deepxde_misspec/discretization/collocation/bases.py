"""Put Gaussian processes on fixed bases in the place of a spline's default networks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...backend.basis import BasisTerm
from ...backend.joint import SOLUTION, Joint
from ...problem.basis import first_pieces
from ...problem.perceptron import Perceptron
from ..base import Discretization


def bases_of(space: Discretization) -> dict[str, BasisTerm]:
    """By name, those that a fit moves."""
    free = {part.owner for part in space.layout.free}
    terms = space.joint.terms.items()
    return {name: term for name, term in terms if isinstance(term, BasisTerm) and name in free}


def with_bases(space: Discretization) -> Discretization:
    """The space as it is, if it has no default network or if anything in it stays opaque."""

    def changed(space: Discretization) -> Discretization:
        joint, free = space.joint, {part.owner for part in space.layout.free} - {SOLUTION}
        of_coordinates = {c.name for c in joint.corrections if c.of_coordinates}
        terms = {
            name: BasisTerm(
                net.inputs,
                first_pieces(range(net.inputs), net.outputs, name in of_coordinates),
                function_named(joint, name),
            )
            for name, net in joint.terms.items()
            if name in free and isinstance(net, Perceptron) and net.is_default
        }
        return space.for_joint(with_terms(joint, terms), space.trusted) if terms else space

    if not any(
        isinstance(term, Perceptron) and term.is_default for term in space.joint.terms.values()
    ):
        return space
    found = space.mapped(changed)
    return found if all(run.space.on_arrays for run in found.runs) else space


def with_terms(joint: Joint, terms: Mapping[str, Any]) -> Joint:
    """The problem with these terms in the place of those of their names."""
    corrections = tuple(replace(c, term=terms.get(c.name, c.term)) for c in joint.corrections)
    stand_ins = {f.name: terms[f.name] for f in joint.functions if f.name in terms}
    return replace(joint, corrections=corrections, stand_ins={**joint.stand_ins, **stand_ins})


def function_named(joint: Joint, name: str) -> Any:
    return next((function for function in joint.functions if function.name == name), None)
