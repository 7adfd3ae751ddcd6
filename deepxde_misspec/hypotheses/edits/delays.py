"""Something that happens later than the equations say."""

from collections.abc import Mapping

import numpy as np

from ...expression.graph import ZERO, Node, apply
from ..draft import Draft, Words, mechanism
from ..fluxes import Flux
from ..scene import Scene
from . import places
from .states import like_a_lag

_STAGES = 4  # of a chain that stands for a delay


def _whole(_: Scene) -> list[tuple[()]]:
    return [()]


def _one_of_several(scene: Scene) -> list[tuple[Flux]]:
    return [(flux,) for flux in scene.fluxes] if scene.fluxes[1:] else []


def _waiting(d: Draft, terms: Mapping[int, Node]) -> Node:
    """A time for which these terms are off."""
    wait, scene = d.duration("wait"), d.scene
    usual = min(scene.gap, scene.span / 8) / 2
    early = [scene.first_gap / 2, scene.first_gap] * (scene.first_gap < usual)  # as after a dose
    for start in [*early, *np.geomspace(usual, scene.span / 3, 7)]:
        d.like(terms, apply("exp", -((d.age / start) ** 4)), {wait: start})
    return wait


def _own_rates(d: Draft) -> dict[int, Node]:
    return {index: d.scene.rates[index] for index in d.scene.own}


@mechanism("delay", 3, _whole)
def late_start(d: Draft) -> Words:
    running = apply("less", _waiting(d, _own_rates(d)), d.age)
    for index, rate in _own_rates(d).items():
        d.set_rate(index, running * rate)
    return ("Nothing happens until after a wait",)


@mechanism("delay", 1, _whole)
def slow_start(d: Draft) -> Words:
    running = 1 - apply("exp", -((d.age / _waiting(d, _own_rates(d))) ** 2))
    for index, rate in _own_rates(d).items():
        d.set_rate(index, running * rate)
    return ("Everything starts slowly, and reaches its pace after a wait",)


@mechanism("delay", 1, _whole)
def gradual_start(d: Draft) -> Words:
    wait, blur = _waiting(d, _own_rates(d)), d.positive("blur", 0.15, 0.8)
    running = (1 + apply("tanh", (d.age / wait - 1) / blur)) / 2
    for index, rate in _own_rates(d).items():
        d.set_rate(index, running * rate)
    return ("Everything sets in gradually, after a wait",)


@mechanism("delay", 1.5, _one_of_several)
def late_term(d: Draft, flux: Flux) -> Words:
    wait = _waiting(d, {index: share * flux.core for index, share in flux.shares.items()})
    d.swap(flux, apply("less", wait, d.age) * flux.core)
    return "The term {} sets in only after a wait", flux.shown


@mechanism("delay", 1, places.inflows)
def transit(d: Draft, flux: Flux) -> Words:
    time, takers = d.duration("transit_time"), d.scene.receivers(flux)
    d.swap(flux, d.lagged("transit", flux.core, time, ZERO, _STAGES), takers)
    like_a_lag(d, {index: flux.shares[index] for index in takers}, flux.core, time)
    return "The inflow {} arrives after a delay", flux.shown


@mechanism("delay", 2, places.factors)
def delay(d: Draft, flux: Flux, base: Node) -> Words:
    time, count = d.duration("delay"), min(flux.powers[base], 1.0)
    rest = flux.without(base, count)
    d.swap(flux, rest * d.lagged("earlier", base**count, time, base**count, _STAGES))
    like_a_lag(d, {index: share * rest for index, share in flux.shares.items()}, base, time)
    return "In the term {}, the factor {} acts after a delay", flux.shown, base
