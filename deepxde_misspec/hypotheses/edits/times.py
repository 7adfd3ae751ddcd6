"""Something that changes with the time itself."""

import numpy as np

from ...expression.derivatives import partial_derivatives
from ...expression.graph import ZERO, Node, apply
from ...problem.value import derivative
from ..draft import Draft, Words, mechanism
from ..fluxes import Flux
from ..scene import Scene
from . import places

_CYCLES = 20  # in the record, up to which a period is sought


def _constants(scene: Scene) -> list[tuple[Node | Flux]]:
    """The parameters; or where the equations have only numbers, the fluxes."""
    return [(unknown,) for unknown in scene.parameters] or [(flux,) for flux in scene.fluxes]


def _scaled(d: Draft, what: Node | Flux, factor: Node) -> tuple[dict[int, Node], Node]:
    """Multiply a parameter or a flux. Gives the effect of a small such factor, and its name."""
    if isinstance(what, Flux):
        d.swap(what, what.core * factor)
        return {index: share * what.core for index, share in what.shares.items()}, what.shown
    d.substitute(what, what * factor)
    slopes = partial_derivatives(d.scene.evaluated(d.scene.rates), [what])[0]
    return {index: slope for index, slope in enumerate(slopes) if slope != ZERO}, what


def _subject(what: Node | Flux) -> str:
    return "The term {}" if isinstance(what, Flux) else "{}"


@mechanism("time", 4, _constants)
def drift(d: Draft, what: Node | Flux) -> Words:
    effect, name = _scaled(d, what, apply("exp", d.signed("drift", 1.2 / d.scene.span) * d.age))
    d.like(effect, d.age)
    return f"{_subject(what)} drifts with time", name


@mechanism("time", 0.7, _constants)
def settling(d: Draft, what: Node | Flux) -> Words:
    first, time = d.positive("at_first", 1.0, 1.2), d.duration("settling_time")
    effect, name = _scaled(d, what, 1 + (first - 1) * apply("exp", -d.age / time))
    for start in (0.4 * d.scene.moment, 1.5 * d.scene.moment):
        d.like(effect, apply("exp", -d.age / start), {time: start})
    return f"{_subject(what)} starts at another value, and settles", name


@mechanism("time", 0.7, _constants)
def change(d: Draft, what: Node | Flux) -> Words:
    span = d.scene.span
    factor, time = d.positive("factor", 1.0, 1.0), d.signed("change_time", span / 3, span / 2)
    effect, name = _scaled(d, what, 1 + (factor - 1) * apply("less", time, d.age))
    for start in span * np.linspace(0.1, 0.9, 9):
        d.like(effect, apply("less", start, d.age), {time: start})
    return f"{_subject(what)} changes once", name


@mechanism("time", 0.7, places.states)
def decaying_source(d: Draft, index: int) -> Words:
    size, time = d.signed("source", 2 * d.scene.flow(index)), d.duration("source_time")
    d.add({index: size}, apply("exp", -d.age / time))
    for start in (0.4 * d.scene.moment, 1.5 * d.scene.moment, d.scene.span / 2):
        d.like({index: 1}, apply("exp", -d.age / start), {time: start})
    return "There is a source or a sink of {} that dies away", derivative(index)


@mechanism("time", 0.7, places.states)
def periodic_forcing(d: Draft, index: int) -> Words:
    scene = d.scene
    period = d.positive("period", 1.5 * scene.moment, 1.0)
    for wave in ("sin", "cos"):
        size = d.signed(f"{wave}_part", 0.5 * scene.flow(index))
        d.add({index: size}, apply(wave, 2 * np.pi * d.age / period))
        for cycles in np.arange(1, min(scene.span / scene.gap / 3, _CYCLES), 0.5):
            start = scene.span / cycles
            d.like({index: 1}, apply(wave, 2 * np.pi / start * d.age), {period: start})
    return "A periodic force drives {}", derivative(index)
