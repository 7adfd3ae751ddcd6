"""Read the size of every unknown and every residual off the problem, in the user's units.

An output that is measured takes the size of its data. Any other takes the size at which it
would rival the known terms of an equation that it appears in.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..problem.arguments import Array
from ..problem.joint import SOLUTION
from .features import LEAST_SHARPNESS, drawn, extent, sharpness_of
from .jacobian import Jacobian
from .layout import Part
from .objective import Objective, Problem, State
from .prior import OUTPUT, Prior, blank_prior, quantile_table

# Under noise the data cannot show how rough s is, and too smooth a prior would narrow its band.
_ROUGHER = 2.0
_PARAMETER_WIDTH = 10.0
FIRST_TOLERANCE = 0.03


class Scaler:
    """Builds the starting state of a fit, in two halves around the fit to the data alone."""

    def __init__(self, problem: Problem, values: Array, rng: np.random.Generator) -> None:
        self.problem, self.layout, self.rng = problem, problem.layout, rng
        self.sharpness = LEAST_SHARPNESS
        self._values = values
        self._known = np.zeros(0, bool)  # the groups whose size the conditions give
        self._measured = np.zeros(0, bool)  # those among them with enough measurements to be sure
        self._extents: dict[Part, tuple[Array, Array]] = {}
        owners = dict.fromkeys(part.owner for part in self.layout.free)
        self._terms = [o for o in owners if o != SOLUTION and o not in problem.joint.parameters]

    def for_data(self, sharpness: float | None = None) -> State:
        """A state in which the solution's net has the range and the sharpness of its data."""
        prior = blank_prior(self.layout, self._values)
        inputs = self.problem.differentiator.layer_inputs(self._values)
        for owner in self._terms:
            prior = drawn(prior, owner, inputs, LEAST_SHARPNESS, self.rng)
        self.sharpness = sharpness or self._sharpness(inputs)
        state = self._sized_by_data(drawn(prior, SOLUTION, inputs, self.sharpness, self.rng))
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
        state = self.refocused(self._with_typical_functions(state), anew=True)
        self.problem.residuals.require_finite(self.problem.residuals(state.values))
        self.problem.differentiator.find_coupling(self._shaken(state))
        state = self._balanced(state)
        return replace(self.resized(state), tolerance=FIRST_TOLERANCE)

    def refocused(self, state: State, anew: bool = False) -> State:
        """Restart each learned term whose inputs have left the range that it was drawn for."""
        inputs = self.problem.differentiator.layer_inputs(state.values)
        prior, z = state.prior, state.z.copy()
        for owner in self._terms:
            parts = self.layout.owned(owner)
            extents = {part: extent(inputs[part]) for part in parts if part in inputs}
            if anew or any(_moved(self._extents[part], now) for part, now in extents.items()):
                self._extents |= extents
                fresh = drawn(prior, owner, inputs, self._sharpness_of(owner), self.rng)
                z[self.layout.span(owner)] = 0.0
                for part in parts:
                    if part.last and part.biased:  # the term keeps its level
                        part.of(fresh.centre)[-1] = part.of(prior.centre)[-1]
                prior = fresh
        return replace(state, prior=prior, z=z)

    def resized(self, state: State) -> State:
        """Give each block the size of its response to the solution's usual variations."""
        prior = state.prior
        # Where the data say little about an output's size, the evidence may know better by now.
        unsure = self._groups(prior, SOLUTION) & ~self._measured
        nearest = np.clip(prior.references, prior.amplitudes / 6, prior.amplitudes * 3)
        prior = replace(prior, references=np.where(unsure, nearest, prior.references))
        state = replace(state, prior=prior)
        response = self._responses(state)[0] * prior.references
        sizes = np.linalg.norm(response[:, self._groups(state.prior, SOLUTION)], axis=1)
        sizes = np.where(sizes > 0, sizes, self._misfits(state))
        sizes = np.where(sizes > 0, sizes, state.sizes)
        return replace(
            state, sizes=sizes, noise=np.where(state.noise > 0, state.noise, 0.03 * sizes)
        )

    def _sharpness_of(self, owner: str) -> float:
        """A term of the coordinates varies as fast as the solution does."""
        joint = self.problem.joint
        if not any(c.name == owner and c.of_coordinates for c in joint.corrections):
            return LEAST_SHARPNESS
        # In more dimensions the same number of units cannot tile the finer scales.
        rougher = self.problem.noisy and joint.data.geom.dim == 1
        return self.sharpness * (_ROUGHER if rougher else 1.0)

    def _unit_state(self, prior: Prior) -> State:
        count = len(self.problem.blocks)
        return State(
            prior, np.zeros(len(prior.gain)), np.ones(count), np.zeros(count), FIRST_TOLERANCE
        )

    def _plain(self, state: State, rows: int | None = None) -> Objective:
        """The objective whose residuals are in the user's units."""
        objective = Objective(self.problem, state, rows)
        objective.sigma = np.ones(objective.rows)
        return objective

    def _groups(self, prior: Prior, owner: str) -> Array:
        """A mask of the groups that are the outputs of one network."""
        return np.isin(np.arange(len(prior.kinds)), prior.group[self.layout.span(owner)]) & (
            prior.kinds == OUTPUT
        )

    def _output_columns(self, jacobian: Jacobian, rows: slice, prior: Prior) -> dict[int, Array]:
        """The dense columns of one block, for each output that it depends on."""
        columns: dict[int, Array] = {}
        for tile in jacobian.tiles:
            groups = prior.group[tile.columns][: tile.shape[1]]
            if tile.rows == rows and prior.kinds[groups[0]] == OUTPUT:
                dense = tile.dense().reshape(-1, *tile.shape)
                columns |= {g: dense[..., i] for i, g in enumerate(groups) if dense[..., i].any()}
        return columns

    def _sharpness(self, inputs: dict[Part, Array]) -> float:
        """Enough for the most rapidly varying data, and no more than the first layer can tile."""
        first = next((part for part in self.layout.owned(SOLUTION) if part in inputs), None)
        blocks = self.problem.residuals.batches[0].sweeps[0]
        if first is None or len(inputs[first]) < sum(block.size for block in blocks):
            return LEAST_SHARPNESS
        middle, half = extent(inputs[first])
        wanted = LEAST_SHARPNESS
        for block in blocks:
            if block.component is not None and block.measured and block.size >= 15:
                measured = self.problem.joint.data.bcs[block.condition].values.numpy()
                points = (inputs[first][block.sources[0]] - middle) / half
                wanted = max(
                    wanted, sharpness_of(points, np.broadcast_to(measured, (block.size, 1)))
                )
        dimension = self.problem.joint.data.geom.dim
        return min(wanted, max(LEAST_SHARPNESS, first.shape[1] / (2 * dimension**2)))

    def _sized_by_data(self, prior: Prior) -> State:
        """Centre each measured output on its data, and give it their spread."""
        state = self._unit_state(prior)
        objective = self._plain(state, self.problem.residuals.condition_size)
        self._known, self._measured = np.zeros((2, len(prior.kinds)), bool)
        if not objective.blocks:
            return self.resized(state)
        r, jacobian = objective.residual(state.z), objective.jacobian(state.z)
        self.problem.residuals.require_finite(r)
        columns = {b: self._output_columns(jacobian, b.rows, prior) for b in objective.blocks}
        centre, amplitudes = prior.centre.copy(), prior.amplitudes.copy()
        for group in np.flatnonzero(self._groups(prior, SOLUTION)).tolist():
            blocks = [block for block in columns if group in columns[block]]
            sizes = [0.0]
            if on_values := [block for block in blocks if block.component is not None]:
                features = np.vstack([columns[block][group] for block in on_values])
                misfit = np.concatenate([r[block.rows] for block in on_values])
                bias, level = np.flatnonzero(prior.group == group)[-1], 0.0
                if self.layout.part_at(bias).biased:
                    level = -(features[:, -1] @ misfit) / (features[:, -1] @ features[:, -1] or 1)
                centre[bias] += level
                spread = _rms(misfit + level * features[:, -1])
                varies = spread > 100 * self.problem.epsilon * _rms(misfit)
                sizes = [
                    (spread if varies else _rms(misfit)) / _rms(np.linalg.norm(features, axis=1))
                ]
                self._measured[group] = (
                    sizes[0] and sum(b.size * b.measured for b in on_values) >= 10
                )
            if not self._measured[group]:  # a slope or a flux may be all that is given
                sizes += [
                    _rms(r[block.rows]) / _rms(np.linalg.norm(columns[block][group], axis=1))
                    for block in blocks
                    if block.component is None
                ]
            if max(sizes) > 0:
                amplitudes[group], self._known[group] = 2 * max(sizes), True
        prior = replace(prior, centre=centre, amplitudes=amplitudes, references=amplitudes.copy())
        return self.resized(replace(state, prior=prior))

    def _with_typical_functions(self, state: State) -> State:
        """Start each Function at its `initial`, or a positive one where it rivals the rest."""
        for function in self.problem.joint.functions:
            if function.name not in self._terms:
                continue
            bias = self.layout.span(function.name).stop - 1
            state = _recentred(state, bias, function._raw_start)
            for _ in range(4 if function._bounds == 1 and function.initial is None else 0):
                # The function is exp(bias), so doubling it shows its own share of the residual.
                level = state.prior.centre[bias]
                now = self.problem.residuals(state.values)
                share = (
                    self.problem.residuals(_recentred(state, bias, level + np.log(2)).values) - now
                )
                rest = _rms((now - share)[share != 0]) if share.any() else np.nan
                ratio = np.clip(rest / _rms(share[share != 0]), 1e-4, 1e4) if share.any() else 1e4
                trial = _recentred(state, bias, level + np.log(ratio))
                if not _rms(self.problem.residuals(trial.values)) <= 2 * _rms(now):
                    break
                state = trial
        return state

    def _balanced(self, state: State) -> State:
        """Size whatever the data do not, by the known terms of the blocks that it is in."""
        prior = state.prior
        response, scalar_response = self._responses(state)
        references, known = prior.references.copy(), self._known.copy()
        misfits = self._misfits(state)
        solution = self._groups(prior, SOLUTION)
        waiting = solution & ~known
        if waiting.any():  # the residuals without the outputs of unknown size
            flat = replace(state, z=np.where(waiting[prior.group], 0.0, state.z))
            misfits = self._misfits(flat)
        for _ in range(solution.sum() + 1):
            sizes = np.hypot(
                np.linalg.norm((response * references)[:, known & solution], axis=1), misfits
            )
            for group in np.flatnonzero(solution & ~known):
                if size := _rival(sizes, response[:, group]):
                    references[group], known[group] = size, True
        for group in np.flatnonzero((prior.kinds == OUTPUT) & ~solution):
            references[group] = _rival(sizes, response[:, group]) or 1.0
        for function in self.problem.joint.functions:
            if function._bounds:  # a logarithm or a logit has no units
                references[self._groups(prior, function.name)] = 1.0
        amplitudes = np.where((prior.kinds == OUTPUT) & ~self._known, references, prior.amplitudes)
        rivals = [_rival(sizes, column) for column in scalar_response.T]
        tables = self._tables(prior, rivals)
        balanced = replace(prior, amplitudes=amplitudes, references=references, tables=tables)
        z = state.z.copy()
        z[prior.scalars] = balanced.locate(self._values)[prior.scalars]
        return replace(state, prior=balanced, z=z)

    def _tables(self, prior: Prior, rivals: list[float]) -> Array:
        tables, bounds = prior.tables.copy(), prior.bounds
        for row, (index, rival) in enumerate(zip(prior.scalars, rivals)):
            owner = self.layout.part_at(index).owner
            start = self._values[index]
            distribution = getattr(self.problem.joint.parameters[owner], "prior", None)
            if distribution is None:
                distribution = stats.norm(start, _PARAMETER_WIDTH * (max(abs(start), rival) or 1.0))
            tables[row] = quantile_table(distribution, *bounds[:, index])
        return tables

    def _responses(self, state: State) -> tuple[Array, Array]:
        """The RMS response of each block to a unit of each output, and of each parameter."""
        prior = state.prior
        jacobian, slopes = self._plain(state).jacobian(state.z), prior.slopes(state.z)
        response = np.zeros((len(self.problem.blocks), len(prior.kinds)))
        scalars = np.zeros((len(response), len(slopes)))
        for index, block in enumerate(self.problem.blocks):
            for group, columns in self._output_columns(jacobian, block.rows, prior).items():
                response[index, group] = (
                    _rms(np.linalg.norm(columns, axis=1)) / prior.amplitudes[group]
                )
            for tile in jacobian.tiles:
                if tile.rows == block.rows and tile.columns.start in prior.scalars:
                    columns = np.sqrt(np.mean(tile.dense() ** 2, axis=0))
                    scalars[index, tile.columns] = columns / np.maximum(
                        slopes[tile.columns], 1e-300
                    )
        return np.nan_to_num(response, posinf=0), np.nan_to_num(scalars[:, prior.scalars], posinf=0)

    def _misfits(self, state: State) -> Array:
        r = np.nan_to_num(self.problem.residuals(state.values), posinf=0, neginf=0)
        return np.array([_rms(r[block.rows]) for block in self.problem.blocks])

    def _shaken(self, state: State) -> Array:
        """Values near the state's at which no layer is zero."""
        shake = 0.01 * self.rng.standard_normal(len(state.z)) * (state.prior.group > 0)
        return state.prior.values(state.z + shake)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rival(sizes: Array, response: Array) -> float:
    """The amount of an unknown that matches the blocks which it affects; zero if there is none."""
    both = (sizes > 0) & (response > 0)
    return float(stats.gmean(sizes[both] / response[both])) if both.any() else 0.0


def _recentred(state: State, index: int, value: float) -> State:
    centre = state.prior.centre.copy()
    centre[index] = value
    return replace(state, prior=replace(state.prior, centre=centre))


def _moved(before: tuple[Array, Array], now: tuple[Array, Array]) -> bool:
    shift, stretch = abs(now[0] - before[0]) / before[1], now[1] / before[1]
    return bool(np.any((shift + stretch > 1.6) | (stretch < 0.4)))
