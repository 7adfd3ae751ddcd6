"""A term that is missing, or has another form."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from ...expression.graph import ONE, Node, apply, nodes_of
from ...problem.value import derivative
from ..draft import Draft, Words, mechanism
from ..fluxes import Flux
from ..scene import Scene
from . import places

_LEAVES = ("jet", "input", "coordinate", "value", "function")


def _bases_of_states(scene: Scene) -> list[tuple[Flux, Node]]:
    return [factor for factor in places.factors(scene) if nodes_of([factor[1]], "jet")]


def _growths(scene: Scene) -> Iterator[tuple[Flux, Node]]:
    """The fluxes by which an amount adds to itself."""
    for flux, x in places.amounts_in_fluxes(scene):
        if x.data[0] in flux.shares and scene.path(flux.shares[x.data[0]] * flux.core).mean() > 0:
            yield flux, x


def _fixed_shapes(scene: Scene) -> Iterator[tuple[Flux, Node]]:
    """The fluxes that are a given function of one amount, other than a power of it."""
    for flux, x in places.amounts_in_fluxes(scene):
        if list(flux.powers) != [x] and nodes_of([flux.core], *_LEAVES) == [x]:
            yield flux, x


def _amounts(scene: Scene) -> list[tuple[Node]]:
    """But for those that grow in proportion, whose square is a ceiling."""
    growing = [x for flux, x in _growths(scene) if flux.core == x and len(flux.shares) == 1]
    amounts = scene.amounts_in(list(map(derivative, scene.first_order)))
    return [(x,) for x in amounts if x not in growing]


def _all_amounts(scene: Scene) -> list[tuple[Node]]:
    return [(x,) for x in scene.amounts_in(list(map(derivative, scene.first_order)))]


def _displacements(scene: Scene) -> list[tuple[Node]]:
    """The states that take both signs."""
    return [(x,) for x in map(derivative, scene.own) if not scene.is_amount(x)]


def _speeds(scene: Scene) -> list[tuple[Node]]:
    return [(x,) for x in scene.variables if x.data[1] == (1,)]


def _pairs(scene: Scene) -> list[tuple[int, ...]]:
    return list(permutations(scene.first_order, 2))


def _variables_in_rates(scene: Scene) -> list[tuple[int, Node]]:
    return [(index, x) for index in scene.own for x in scene.variables]


@mechanism("term", 2, _bases_of_states)
def power(d: Draft, flux: Flux, base: Node) -> Words:
    written, unit = flux.powers[base], float(f"{d.scene.size(base):.2g}")
    n, size = d.positive("n", written, 0.6), apply("abs", base / unit)
    sign = apply("sign", base) if written % 2 and not d.scene.is_amount(base) else ONE
    d.swap(flux, flux.without(base, written) * unit**written * size**n * sign)
    d.like(flux.shares, flux.core * apply("log", size + 0.01))
    return "The term {} goes with another power of {}", flux.shown, base


@mechanism("term", 2, places.amounts_in_fluxes)
def saturation(d: Draft, flux: Flux, x: Node) -> Words:
    half = d.positive("half", peak := d.scene.peak(x), 1.5)
    d.swap(flux, flux.core / (1 + x / half))
    for start in (0.2 * peak, 2 * peak):
        d.like(flux.shares, flux.core / (1 + x / start), {half: start})
    return "The term {} saturates as {} grows", flux.shown, x


@mechanism("term", 3, _growths)
def ceiling(d: Draft, flux: Flux, x: Node) -> Words:
    top = d.positive("ceiling", 1.5 * d.scene.peak(x), 0.8)
    d.swap(flux, flux.core * (1 - x / top))
    d.like(flux.shares, flux.core * x)
    return "The growth {} ends at a ceiling of {}, as in the logistic law", flux.shown, x


@mechanism("term", 0.7, _growths)
def gompertz(d: Draft, flux: Flux, x: Node) -> Words:
    top = d.positive("ceiling", 1.5 * (peak := d.scene.peak(x)), 0.8)
    d.swap(flux, flux.core * apply("log", top / x))
    d.like(flux.shares, flux.core * apply("log", apply("abs", x) / peak + 0.01))
    return "The growth {} slows with the logarithm of {}, as in Gompertz's law", flux.shown, x


def _in_proportion(d: Draft, flux: Flux, x: Node) -> Node:
    """A multiple of an amount with about the size of a flux. A parameter there is its factor."""
    slope = float(d.scene.path(flux.core * x).mean() / d.scene.size(x) ** 2) or 1.0
    if nodes_of(flux.shares.values(), "value"):
        return float(f"{slope:.2g}") * x
    share = abs(next(iter(flux.shares.values())).data)
    return np.sign(slope) / share * d.positive("rate", abs(slope) * share, 1.5) * x


@mechanism("term", 1.5, _fixed_shapes)
def linear_instead(d: Draft, flux: Flux, x: Node) -> Words:
    d.swap(flux, _in_proportion(d, flux, x))
    d.like(flux.shares, x)
    return "In the place of {} stands a term in proportion to {}", flux.shown, x


@mechanism("term", 1.5, _fixed_shapes)
def logistic_instead(d: Draft, flux: Flux, x: Node) -> Words:
    top = d.positive("ceiling", 1.5 * d.scene.peak(x), 0.8)
    d.swap(flux, _in_proportion(d, flux, x) * (1 - x / top))
    d.like(flux.shares, x)
    return "In the place of {} stands the logistic law of {}", flux.shown, x


@mechanism("term", 1.5, _fixed_shapes)
def saturating_instead(d: Draft, flux: Flux, x: Node) -> Words:
    half = d.positive("half", d.scene.peak(x), 1.5)
    d.swap(flux, _in_proportion(d, flux, x) / (1 + x / half))
    d.like(flux.shares, x)
    return "In the place of {} stands a term that saturates as {} grows", flux.shown, x


@mechanism("term", 1.5, places.states)
def source(d: Draft, index: int) -> Words:
    d.add({index: 1}, d.signed("source", d.scene.flow(index)))
    d.like({index: 1})
    return "There is a steady source or sink of {}", derivative(index)


@mechanism("term", 2, _variables_in_rates)
def loss(d: Draft, index: int, x: Node) -> Words:
    d.add({index: -1}, d.signed("loss", d.scene.flow(index) / d.scene.size(x)) * x)
    d.like({index: 1}, x)
    return "The equation of {} lacks a loss or a gain in proportion to {}", derivative(index), x


@mechanism("term", 1.5, _amounts)
def square(d: Draft, x: Node) -> Words:
    index = x.data[0]
    d.add({index: -1}, d.signed("square", d.scene.flow(index) / d.scene.size(x * x)) * x**2)
    d.like({index: 1}, x * x)
    return "{} is lost, or gained, in proportion to its square", x


@mechanism("term", 2, _displacements)
def cube(d: Draft, x: Node) -> Words:
    index = x.data[0]
    d.add({index: -1}, d.signed("cube", d.scene.flow(index) / d.scene.size(x**3)) * x**3)
    d.like({index: 1}, x**3)
    return "The pull on {} stiffens or softens with its cube, as Duffing's spring does", x


@mechanism("term", 1, _all_amounts)
def exponential(d: Draft, x: Node) -> Words:
    index, peak = x.data[0], d.scene.peak(x)
    reach = float(np.ptp(d.scene.path(x))) or peak
    scale, rate = d.positive("e_fold", reach / 2, 1.0), d.scene.flow(index)
    highest = float(f"{peak:.2g}")
    d.add({index: -1}, d.positive("escape", rate, 1.5) * apply("exp", (x - highest) / scale))
    for start in (reach / 4, reach):
        d.like({index: 1}, apply("exp", (x - highest) / start), {scale: start})
    return "{} has a further loss that grows exponentially with it, as Arrhenius's law has", x


@mechanism("term", 2, _speeds)
def drag(d: Draft, speed: Node) -> Words:
    index, square = speed.data[0], speed * apply("abs", speed)
    d.add(
        {index: -1},
        d.positive("drag", 0.3 * d.scene.flow(index) / d.scene.size(square), 1.5) * square,
    )
    d.like({index: 1}, square)
    return "There is a drag in proportion to the square of {}", speed


@mechanism("term", 2, _pairs)
def transfer(d: Draft, giver: int, taker: int) -> Words:
    x = derivative(giver)
    typical = 0.3 * min(map(d.scene.flow, (giver, taker))) / d.scene.size(x)
    d.add({giver: -1, taker: 1}, d.positive("transfer", typical, 1.5) * x)
    d.like({giver: -1, taker: 1}, x)
    return "Some of {} turns into {}", x, derivative(taker)
