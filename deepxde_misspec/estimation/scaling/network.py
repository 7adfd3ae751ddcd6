"""Where the fit of a net starts, and the scales that follow the solution as it forms."""

from dataclasses import replace

import numpy as np

from ...backend.joint import SOLUTION
from ...backend.layout import Part
from ...discretization.network.initialization import LEAST_SHARPNESS, drawn, inverse_length_of
from ...discretization.network.net import NetworkDiscretization
from ...discretization.prior import OUTPUT, blank_prior
from ...linalg.arrays import Array, extent
from ..objective import State, first_noise
from ..terms.ranges import Terms
from .sensitivity import finite_misfits, responses
from .unknown_sizes import balanced, sized_by_data, with_typical_functions

_FIRST_TOLERANCE = 0.03  # on the equations: loose, so that the data lead at first


class NetStart:
    """Builds the starting state of a fit, in two halves around the fit to the data alone."""

    def __init__(
        self, space: NetworkDiscretization, values: Array, rng: np.random.Generator
    ) -> None:
        self.space, self.layout, self.rng = space, space.layout, rng
        self.inverse_length = LEAST_SHARPNESS
        self._values = values
        self._known = self._measured = np.zeros(0, bool)  # as `sized_by_data` gives them
        self.terms = Terms(space, rng)

    def for_data(self, inverse_length: float | None = None) -> State:
        """A state in which the solution's net has the range and the inverse length of its data."""
        prior = blank_prior(self.layout, self._values)
        inputs = self.space.layer_inputs(self._values)
        prior = self.terms.started(prior, inputs)
        self.inverse_length = self.terms.inverse_length = inverse_length or self._inverse_length(
            inputs
        )
        prior = drawn(prior, SOLUTION, inputs, self.inverse_length, self.rng)
        sizes, noise = np.ones(len(self.space.blocks)), np.zeros(len(self.space.blocks))
        state = State(prior, np.zeros(len(prior.gain)), sizes, noise, _FIRST_TOLERANCE)
        prior, self._known, self._measured = sized_by_data(self.space, state)
        state = self.resized(replace(state, prior=prior))
        # A solution that is exactly flat would hide the unknowns that multiply its derivatives.
        z = 0.1 * self.rng.standard_normal(len(state.z))
        z[prior.scalars] = 0.0
        return replace(state, z=z)

    def from_present(self, state: State) -> State:
        """The state at the solution's present weights, with the prior centred on hidden ones."""
        prior = state.prior
        own = np.zeros(len(state.z), bool)
        own[self.layout.span(SOLUTION)] = True
        z = np.where(own, prior.locate(self._values), state.z)
        hidden = np.flatnonzero(own & (prior.kinds[prior.group] != OUTPUT))
        centre = prior.centre.copy()
        centre[hidden] += (prior.slopes(z) * z)[hidden]
        z[hidden] = 0.0
        return replace(state, prior=replace(prior, centre=centre), z=z)

    def for_equations(self, state: State) -> State:
        """Size s, the unknowns and the equations, given a solution that follows the data."""
        state = self.terms.refocused(with_typical_functions(self.space, state), anew=True)
        self.space.require_finite(self.space.residuals(state.values))
        self.space.prepare(self._shaken(state))
        state = balanced(self.space, state, self._known, self._values)
        return replace(self.resized(state), tolerance=_FIRST_TOLERANCE)

    def resized(self, state: State) -> State:
        """Give each block the size of its response to the solution's usual variations."""
        prior = state.prior
        # Where the data say little about an output's size, the evidence may know better by now.
        unsure = prior.outputs_of(SOLUTION) & ~self._measured
        nearest = np.clip(prior.references, prior.prior_stds / 6, prior.prior_stds * 3)
        prior = replace(prior, references=np.where(unsure, nearest, prior.references))
        state = replace(state, prior=prior)
        response = responses(self.space, state)[0] * prior.references
        sizes = np.linalg.norm(response[:, prior.outputs_of(SOLUTION)], axis=1)
        sizes = np.where(sizes > 0, sizes, finite_misfits(self.space, state))
        sizes = np.where(sizes > 0, sizes, state.sizes)
        noise = np.where(state.noise > 0, state.noise, first_noise(self.space, sizes))
        return replace(state, sizes=sizes, noise=noise)

    def _inverse_length(self, inputs: dict[Part, Array]) -> float:
        """Enough for the most rapidly varying data, and no more than the first layer can tile."""
        first = next((part for part in self.layout.owned(SOLUTION) if part in inputs), None)
        blocks = self.space.traced.batches[0].sweeps[0]
        if first is None or len(inputs[first]) < sum(block.size for block in blocks):
            return LEAST_SHARPNESS
        middle, half = extent(inputs[first])
        wanted = LEAST_SHARPNESS
        for block in blocks:
            if block.component is not None and block.measured and block.size >= 15:
                points = (inputs[first][block.sources[0]] - middle) / half
                wanted = max(wanted, inverse_length_of(points, block.values[:, None]))
        dimension = self.space.joint.data.geom.dim
        return min(wanted, max(LEAST_SHARPNESS, first.shape[1] / (2 * dimension**2)))

    def _shaken(self, state: State) -> Array:
        """Values near the state's at which no layer is zero."""
        shake = 0.01 * self.rng.standard_normal(len(state.z)) * (state.prior.group > 0)
        return state.prior.values(state.z + shake)
