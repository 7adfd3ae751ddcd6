"""The ways in which an equation may be wrong. Each is a short function that changes a `Draft`."""

from ..draft import Mechanism
from . import delays, sensors, states, terms, times

MECHANISMS = [
    own
    for module in (terms, states, delays, times, sensors)
    for own in vars(module).values()
    if isinstance(own, Mechanism)
]
