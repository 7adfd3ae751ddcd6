"""The ways in which an equation may be wrong. Each is a short function that changes a `Draft`."""

from ..draft import Mechanism
from . import delays, sensors, states, terms, times

MECHANISMS = [
    member
    for module in (terms, states, delays, times, sensors)
    for member in vars(module).values()
    if isinstance(member, Mechanism)
]
