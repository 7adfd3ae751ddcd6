"""A posterior whose draws come from several, such as the forecasts of several laws."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import OperatorLike
from ..backend.code import gathered_from
from .base import Posterior
from .diagnostics import Diagnostics
from .posterior import SampledPosterior, sampled_of
from .samples import Samples


class Pooled(SampledPosterior):
    """It has the parameters that all its parts have."""

    def __init__(self, parts: Sequence[Posterior], diagnostics: Diagnostics) -> None:
        super().__init__(sampled_of(parts[0]), diagnostics)
        self._parts = parts
        # Constants of one name mean other things in other formulas.
        terms = (gathered_from(sampled_of(part).space, "terms") for part in parts)
        one_law = len({tuple(own.values())[1:] for own in terms}) == 1
        names = [n for n in self.parameters if all(n in part.parameters for part in parts)]
        self.parameters = {
            name: _joined([part.parameters[name] for part in parts])
            for name in names
            if one_law or ": " not in name
        }

    def predict(
        self, x: ArrayLike, operator: OperatorLike = None, *, noise: Any = False
    ) -> Samples:
        found = [part.predict(x, operator, noise=noise).draws for part in self._parts]
        shared = min(part.shape[-1] for part in found)  # a hypothesis may have added an output
        return Samples(np.concatenate([part[..., :shared] for part in found]))

    def predict_discrepancy(self, x: ArrayLike) -> Samples:
        return _joined([part.predict_discrepancy(x) for part in self._parts])

    def predict_source(self, x: ArrayLike, *, noise: Any = False) -> Samples:
        return _joined([part.predict_source(x, noise=noise) for part in self._parts])

    def function(self, target: Any = None) -> Callable[..., Samples]:
        def inputs(part: Posterior) -> Any:
            run, name = sampled_of(part).holders(target, alike=False)[0]
            return run.inputs.names(name)

        # The free term may have other inputs than the laws, and is then no function of theirs.
        alike = [part for part in self._parts if inputs(part) == inputs(self._parts[0])]
        functions = [part.function(target) for part in alike]
        return lambda *columns, **named: _joined([f(*columns, **named) for f in functions])


def _joined(parts: list[Samples]) -> Samples:
    return Samples(np.concatenate([part.draws for part in parts]))
