"""Where an edit can be made. Each gives the further arguments of the edit, for each place."""

from collections.abc import Iterator

from ...expression.graph import Node, nodes_of
from ..fluxes import Flux
from ..scene import Scene


def states(scene: Scene) -> list[tuple[int]]:
    return [(index,) for index in scene.own]


def first_order_states(scene: Scene) -> list[tuple[int]]:
    return [(index,) for index in scene.first_order]


def moving_fluxes(scene: Scene) -> list[tuple[Flux]]:
    return [(flux,) for flux in scene.fluxes if flux.powers]


def inflows(scene: Scene) -> list[tuple[Flux]]:
    return [(flux,) for flux in scene.fluxes if flux.powers and scene.receivers(flux)]


def factors(scene: Scene) -> Iterator[tuple[Flux, Node]]:
    """Those of each flux that vary."""
    for flux in scene.fluxes:
        for base, power in flux.powers.items():
            if power > 0 and nodes_of([base], "jet", "input"):
                yield flux, base


def amounts_in_fluxes(scene: Scene) -> list[tuple[Flux, Node]]:
    return [(flux, x) for flux in scene.fluxes for x in scene.amounts_in([flux.core])]


def readings(scene: Scene) -> list[tuple[Node]]:
    return [(reading,) for reading in scene.readings]
