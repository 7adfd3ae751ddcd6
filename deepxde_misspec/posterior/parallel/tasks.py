"""A run of an ensemble or of HMC, as a set of independent tasks.

A task's state is a dict of arrays, and a worker advances it by a short stretch. The result
depends on the state alone, so it is the same on any executor and after any interruption.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ... import _archive
from ..._archive import Arrays
from ...estimation.result import Fit
from ...linalg.machine import parallel_jobs
from ...model import snapshot


class Worker:
    """Advances tasks of one run. Threads share it."""

    label: ClassVar[str]
    unit: ClassVar[str]

    def __init__(self, fit: Fit, shared: Arrays, options: dict[str, Any]) -> None:
        self.space, self.fit, self.shared, self.options = fit.space, fit, shared, options
        # Set when the run is abandoned. A long stretch should then raise.
        self.stopped = threading.Event()

    @classmethod
    def needs_net(cls, options: dict[str, Any]) -> str | None:
        """The option that works on the weights of the user's own net, if one does."""
        return None

    @classmethod
    def preferred(cls, fit: Fit, of_nets: Callable[[], Fit]) -> Fit:
        """The fit to work from, where that of the nets alone would do as well."""
        return fit

    @property
    def threads(self) -> int:
        """How many tasks are worth advancing at once on this machine."""
        return parallel_jobs(3 * self.space.step_bytes)

    @classmethod
    def prepare(cls, fit: Fit, options: dict[str, Any]) -> Arrays:
        """What all tasks need, worked out once."""
        return {}

    def advance(self, task: int, state: Arrays) -> Arrays:
        """The next state, from an empty one at first. "done" counts the units finished."""
        raise NotImplementedError


@dataclass
class TaskSet:
    """The tasks of one call, with what they share."""

    fit: Fit
    shared: Arrays
    states: dict[int, Arrays] = field(default_factory=dict)
    interrupted: bool = False

    def packed(self) -> Arrays:
        """What stays the same through the run."""
        arrays = snapshot.pack(self.fit.space, self.fit.state.values, self.fit)
        return arrays | _archive.nested("shared", self.shared)
