"""Where the fit of a net starts, and the scales that follow the solution as it forms."""

from dataclasses import replace

import numpy as np

from ..discretization.initialization import LEAST_SHARPNESS, drawn, inverse_length_of
from ..discretization.layout import Part
from ..discretization.prior import OUTPUT, Prior, blank_prior
from ..estimation.objective import State, first_noise
from ..estimation.scaling.sensitivity import finite_misfits, output_columns, responses, unweighted
from ..estimation.scaling.unknown_sizes import balanced, with_typical_functions
from ..estimation.terms.ranges import Terms
from ..linalg.arrays import Array, extent, rms
from ..problem.formulation import SOLUTION
from .net import NetworkDiscretization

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
        dimension = self.space.problem.dimension
        return min(wanted, max(LEAST_SHARPNESS, first.shape[1] / (2 * dimension**2)))

    def _shaken(self, state: State) -> Array:
        """Values near the state's at which no layer is zero."""
        shake = 0.01 * self.rng.standard_normal(len(state.z)) * (state.prior.group > 0)
        return state.prior.values(state.z + shake)


def sized_by_data(space: NetworkDiscretization, state: State) -> tuple[Prior, Array, Array]:
    """Centre each measured output on its data, and give it their spread.

    Also gives two masks over the groups: those whose size the conditions give, and those among
    them with enough measurements to be sure of it.
    """
    prior = state.prior
    objective = unweighted(space, state, space.traced.condition_size)
    known, measured = np.zeros((2, len(prior.kinds)), bool)
    if not objective.blocks:
        return prior, known, measured
    r, jacobian = objective.residual(state.z), objective.jacobian(state.z)
    space.require_finite(r)
    columns = {block: output_columns(jacobian, block.rows, prior) for block in objective.blocks}
    centre, prior_stds = prior.centre.copy(), prior.prior_stds.copy()
    for group in np.flatnonzero(prior.outputs_of(SOLUTION)).tolist():
        blocks = [block for block in columns if group in columns[block]]
        sizes = [0.0]
        if on_values := [block for block in blocks if block.component is not None]:
            features = np.vstack([columns[block][group] for block in on_values])
            misfit = np.concatenate([r[block.rows] for block in on_values])
            bias, level = np.flatnonzero(prior.group == group)[-1], 0.0
            if space.layout.part_at(bias).biased:
                level = -(features[:, -1] @ misfit) / (features[:, -1] @ features[:, -1] or 1)
            centre[bias] += level
            spread = rms(misfit + level * features[:, -1])
            varies = spread > 100 * space.epsilon * rms(misfit)
            sizes = [(spread if varies else rms(misfit)) / rms(np.linalg.norm(features, axis=1))]
            measured[group] = sizes[0] and sum(b.size * b.measured for b in on_values) >= 10
        if not measured[group]:  # a slope or a flux may be all that is given
            sizes += [
                rms(r[block.rows]) / rms(np.linalg.norm(columns[block][group], axis=1))
                for block in blocks
                if block.component is None
            ]
        if max(sizes) > 0:
            prior_stds[group], known[group] = 2 * max(sizes), True
    prior = replace(prior, centre=centre, prior_stds=prior_stds, references=prior_stds.copy())
    return prior, known, measured
