"""What `Experiments` holds between calls: the fitters of its runs, and their common fit."""

from collections.abc import Mapping

from ..discretization.base import Discretization
from ..discretization.stack import Stack
from ..estimation.result import Fit
from ..estimation.runs import run_fits
from ..linalg.arrays import Array
from .fitter import Fitter


class StackFitter(Fitter):
    """The runs' own models hold all variables, and get their parts of each fit."""

    def __init__(self, fitters: Mapping[str, Fitter]) -> None:
        self._fitters = dict(fitters)
        self._stack: Stack | None = None
        self._forget()

    @property
    def has_weights(self) -> bool:  # type: ignore[override]
        return any(fitter.has_weights for fitter in self._fitters.values())

    def runs(self) -> dict[str, Fitter]:
        return self._fitters

    def opened(self) -> Fitter:
        return StackFitter({name: fitter.opened() for name, fitter in self._fitters.items()})

    def space(self, verify: bool = False) -> Discretization:
        spaces = {name: fitter.space(verify) for name, fitter in self._fitters.items()}
        if self._stack is None or any(spaces[r.name] is not r.space for r in self._stack.runs):
            self._stack = Stack(spaces)
        return self._stack

    def enforced_without_weight(self) -> list[str]:
        runs = self._fitters.items()
        return [
            f"{run}/{name}" for run, fitter in runs for name in fitter.enforced_without_weight()
        ]

    def guesses(self, space: Discretization) -> Array:
        values = space.layout.read()
        for run in space.runs[::-1]:
            values[run.indices] = self._fitters[run.name].guesses(run.space)
        return values

    def adopt(self, fit: Fit, current: bool = True) -> None:
        for fitter, run_fit in zip(self._fitters.values(), run_fits(fit)):
            fitter.adopt(run_fit, current=False)
        self.hold(fit, current)
