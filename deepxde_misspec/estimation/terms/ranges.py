"""Fit s and each Function to the range of their inputs."""

from dataclasses import replace

import numpy as np

from ...discretization.base import Discretization
from ...discretization.initialization import LEAST_SHARPNESS, drawn
from ...discretization.layout import Part
from ...discretization.prior import Prior
from ...linalg.arrays import Array, extent
from ...problem.formulation import SOLUTION
from ..objective import State

# Under noise the data cannot show how rough s is, and too smooth a prior would narrow its band.
_ROUGHER = 2.0


class Terms:
    """The learned terms of one fit, and the inputs that each was last drawn for."""

    def __init__(self, space: Discretization, rng: np.random.Generator) -> None:
        self.space, self.layout, self.rng = space, space.layout, rng
        self.inverse_length = LEAST_SHARPNESS  # of the solution
        self._extents: dict[Part, tuple[Array, Array]] = {}
        owners = dict.fromkeys(part.owner for part in self.layout.free)
        self.names = [o for o in owners if o != SOLUTION and o not in space.unknowns.parameters]

    def started(self, prior: Prior, inputs: dict[Part, Array]) -> Prior:
        """The prior with every term at zero."""
        for owner in self.names:
            prior = drawn(prior, owner, inputs, LEAST_SHARPNESS, self.rng)
        return prior

    def refocused(self, state: State, anew: bool = False) -> State:
        """Restart each learned term whose inputs have left the range that it was drawn for."""
        inputs = self.space.layer_inputs(state.values)
        prior, z = state.prior, state.z.copy()
        for owner in self.names:
            parts = self.layout.owned(owner)
            extents = {part: extent(inputs[part]) for part in parts if part in inputs}
            if anew or any(self._has_left(prior, part, now) for part, now in extents.items()):
                self._extents |= extents
                fresh = drawn(prior, owner, inputs, self._inverse_length_of(owner), self.rng)
                z[self.layout.span(owner)] = 0.0
                for part in parts:
                    if part.last and part.biased:  # the term keeps its level
                        part.of(fresh.centre)[-1] = part.of(prior.centre)[-1]
                prior = fresh
        return replace(state, prior=prior, z=z)

    def _has_left(self, prior: Prior, part: Part, now: tuple[Array, Array]) -> bool:
        """A basis ends at twice its range, and a network only levels off."""
        if part.fixed:
            middle, scale = prior.centre[part.span][: 2 * len(now[0])].reshape(2, -1)
            before, most = (middle, 1 / scale), 1.35
        else:
            before, most = self._extents.get(part, now), 1.6
        shift, stretch = abs(now[0] - before[0]) / before[1], now[1] / before[1]
        return bool(np.any((shift + stretch > most) | (stretch < 0.4)))

    def _inverse_length_of(self, owner: str) -> float:
        """A term of the coordinates varies as fast as the solution does."""
        if not any(c.name == owner and c.of_coordinates for c in self.space.unknowns.corrections):
            return LEAST_SHARPNESS
        # In more dimensions the same number of units cannot tile the finer scales.
        rougher = self.space.noisy and self.space.dimension == 1
        return self.inverse_length * (_ROUGHER if rougher else 1.0)
