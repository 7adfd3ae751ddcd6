"""A state that is not measured, and that the equations lack."""

from ...expression.derivatives import total_derivative
from ...expression.graph import ZERO, Node, nodes_of, substituted
from ...problem.value import derivative
from ..draft import Draft, Shares, Words, mechanism
from ..fluxes import Flux
from ..scene import Scene
from . import places


def _losses(scene: Scene) -> list[tuple[int, Flux]]:
    """Each state with the fluxes that it drives, and that move it alone."""
    return [
        (index, flux)
        for index in scene.first_order
        for flux in scene.fluxes
        if list(flux.shares) == [index] and derivative(index) in nodes_of([flux.core], "jet")
    ]


def like_a_lag(d: Draft, shares: Shares, node: Node, time: Node) -> None:
    """A short lag takes the rate of change from what it holds back, and a long one all of it."""
    if not nodes_of([node], "input"):  # which has no derivative
        d.like(
            shares, total_derivative(d.scene.evaluated([node])[0], 0), {time: 0.3 * d.scene.moment}
        )
    d.like(shares, node, {time: 0.3 * d.scene.moment})
    d.like(shares, node * d.age, {time: 1.2 * d.scene.moment})


def _like_a_pool(d: Draft, index: int, there: Node, back: Node) -> None:
    x, quick, slow = derivative(index), 1 / d.scene.moment, 2 / d.scene.span
    d.like({index: 1}, derivative(index, 1), {there: quick, back: quick})
    d.like({index: 1}, x * d.age, {there: slow, back: slow})


def _exchange(d: Draft, index: int, start: Node) -> tuple[int, Node, Node]:
    """A new pool, its level, and its capacity against that of the state."""
    x, there, back = derivative(index), d.rate("to_pool"), d.rate("from_pool")
    place, pool = d.state("pool", start, d.scene.size(x))
    d.add({index: there, place: -back}, pool - x)
    _like_a_pool(d, index, there, back)
    return place, pool, there / back


def _free_start(d: Draft, index: int) -> Node:
    path, runs = d.scene.path(derivative(index)), d.scene.problem.runs
    return derivative(index) + d.signed("pool_excess", path.std() or 1.0, per_run=len(runs) > 1)


@mechanism("state", 4, places.first_order_states)
def empty_pool(d: Draft, index: int) -> Words:
    x, there, back = derivative(index), d.rate("to_pool"), d.rate("from_pool")
    place, pool = d.state("pool", ZERO, d.scene.size(x))
    d.add({index: -1, place: 1}, there * x - back * pool)
    _like_a_pool(d, index, there, back)
    return "{} exchanges with a pool that is not measured, and that starts empty", x


@mechanism("state", 1, places.first_order_states)
def settled_pool(d: Draft, index: int) -> Words:
    _exchange(d, index, x := derivative(index))
    return "{} exchanges with a pool that is not measured, and that starts at the same level", x


@mechanism("state", 0.5, places.first_order_states)
def pool(d: Draft, index: int) -> Words:
    _exchange(d, index, _free_start(d, index))
    return "{} exchanges with a pool that is not measured, and has its own start", derivative(index)


@mechanism("state", 1, _losses)
def losing_pool(d: Draft, index: int, flux: Flux) -> Words:
    """As a wall stands between a room and the weather."""
    (place, pool, capacity), x = _exchange(d, index, _free_start(d, index)), derivative(index)
    d.swap(flux, ZERO)
    d.add({place: 1 / capacity}, substituted([flux.shown], {x: pool})[0])
    return "{} exchanges with a pool that is not measured, and {} acts on that", x, flux.shown


@mechanism("state", 1, places.inflows)
def stage(d: Draft, flux: Flux) -> Words:
    time, takers = d.duration("stage_time"), d.scene.receivers(flux)
    d.swap(flux, d.lagged("stage", flux.core, time, ZERO), takers)
    like_a_lag(d, {index: flux.shares[index] for index in takers}, flux.core, time)
    return "The inflow {} first passes a stage that is not measured", flux.shown


@mechanism("state", 1, places.moving_fluxes)
def relaxation(d: Draft, flux: Flux) -> Words:
    d.swap(flux, d.lagged("response", flux.core, time := d.duration("response_time"), flux.core))
    like_a_lag(d, flux.shares, flux.core, time)
    return "The term {} follows its cause slowly", flux.shown


@mechanism("state", 0.7, places.first_order_states)
def inertia(d: Draft, index: int) -> Words:
    rate, time = d.scene.rates[index], d.duration("inertia")
    d.set_rate(index, d.lagged("speed", rate, time, ZERO))
    like_a_lag(d, {index: 1}, rate, time)
    return "{} has an inertia, and starts from rest", derivative(index)
