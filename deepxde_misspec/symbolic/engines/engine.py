"""What a search engine is given and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


class EngineError(RuntimeError):
    """A search engine could not run. The message gives the cause and the remedy."""


@dataclass(frozen=True, eq=False)
class Task:
    """A weighted regression in which the inputs and the values are of order 1."""

    inputs: np.ndarray  # (N, variables)
    values: np.ndarray  # (N,)
    weights: np.ndarray  # (N,), of the squared errors, with mean 1
    operators: tuple[str, ...]
    seconds: float
    seed: int
    thorough: bool = True  # or else a first look, where the engine starts quickly enough for one

    @property
    def names(self) -> list[str]:
        """Stand-ins for the user's names, some of which an engine would reject."""
        return [f"x{i}" for i in range(self.inputs.shape[1])]


@dataclass(frozen=True)
class Front:
    """An engine's Pareto front of accuracy against size."""

    formulas: list[str]  # as infix text in the task's names
    seconds: float  # of the search itself, which was cut short if they exceed the task's


Engine = Callable[[Task], Front]
