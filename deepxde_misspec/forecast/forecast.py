"""Solve a new problem for each of a posterior's draws."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._messages import Doubt
from .._types import Net, PDEData
from ..backend.assembly import assemble
from ..backend.code import script_of
from ..backend.script import Script, output_transform
from ..backend.spline import Spline
from ..diagnostics.report import misfit_doubts, representation_doubts
from ..discretization.base import Discretization
from ..discretization.code import SOLUTION_VALUES
from ..discretization.collocation.refusal import NoSpline
from ..discretization.collocation.stepping import (
    TOLERANCE,
    Forces,
    Stepped,
    can_step,
    roughness,
    stepped,
)
from ..discretization.initialization import LEAST_SHARPNESS
from ..estimation.continuation import meeting
from ..estimation.result import MET, Fit, Trail
from ..estimation.scaling.collocation import state_at
from ..estimation.summary import MAX_STEPS
from ..linalg.arrays import Array
from ..model.estimator import fit_in
from ..posterior.draws import Draws
from ..posterior.sampled import Sampled
from ..problem.formulation import SOLUTION
from ..problem.perceptron import Perceptron
from ..warnings import DiscretizationWarning, SetupWarning
from .carrying import forward_problem, learned_values
from .continuing import profile_shifts
from .forward import forward_error, solved_for

_ROUGHER = 30  # times the tolerance, from which a draw gets a mesh of its own


@dataclass
class Forecast:
    """Groups of draws that share a space, each with the draws' indices among those asked for."""

    groups: list[tuple[Sampled, Array]]
    doubts: list[str]
    failures: list[float] = field(default_factory=list)  # the time of each, or NaN
    remains: Sampled | None = None  # what to show if every draw fails


class Forecaster:
    """For one new problem, and the user's `net` for it if any.

    If it `continues` the fitted record, the initial profile of a PDE differs from draw to draw.
    """

    def __init__(
        self, data: PDEData, net: Net, outputs: int, rng: np.random.Generator, continues: bool
    ) -> None:
        self._shifts = continues and data.geom.dim > 1
        self.data, self.net, self.outputs, self.rng = data, net, outputs, rng
        self.script: Script | None = None  # with a spline
        try:
            if isinstance(net, Spline) or (net is None and data.geom.dim < 3):
                self.script = assemble(data, net or Spline(outputs))
        except NoSpline:
            if net is not None:
                raise

    def __call__(
        self, source: Sampled, learned: Array, noise: Array, on_draw: Callable[[int], Any]
    ) -> Forecast:
        """`learned` holds the source's values in each draw, and `noise` its process noise."""
        try:
            if self.script is not None:
                space, doubts = self._with_spline(source, self.script)
                if can_step(space):  # type: ignore[arg-type]
                    forces = _drawn_forces(source, space, noise, self.rng) if noise.any() else None
                    return replace(
                        _by_steps(source, space, learned, forces, on_draw), doubts=doubts
                    )
                doubts += _without_forces(noise)
                fit = self._solved(source, space, TOLERANCE * (1 if space.dimension == 1 else 10))
                if self.net is not None or (fit.finished and not fit.state.penalty_scale):
                    doubts += (
                        misfit_doubts(fit) + representation_doubts(fit) + _undetermined_doubts(fit)
                    )
                    return _from_centre(fit, source, learned, doubts, on_draw, self._shifts)
        except (NoSpline, FloatingPointError):
            if self.net is not None:
                raise
        fit, doubts = self._by_nets(source)
        return _from_centre(
            fit, source, learned, doubts + _without_forces(noise), on_draw, self._shifts
        )

    def _with_spline(self, source: Sampled, script: Script) -> tuple[Discretization, list[str]]:
        """The fitted net's output transform is kept if it holds the conditions that are missing."""
        plain, transform = (
            forward_problem(source, script),
            output_transform(script_of(source.space).net),
        )
        if self.net is None and transform is not None and not _is_determined(plain[0]):
            (spline := Spline(self.outputs)).apply_output_transform(transform)
            with suppress(NoSpline):
                held = forward_problem(source, assemble(self.data, spline))
                return held if _is_determined(held[0]) else plain
        return plain

    def _by_nets(self, source: Sampled) -> tuple[Fit, list[str]]:
        """Sharper nets, until one will do."""
        data, dimension = self.data, self.data.geom.dim
        if len(data.train_x) == sum(data.num_bcs):
            raise ValueError("`data` has no collocation points; give it `num_domain`.")
        before = np.maximum(np.ptp(source.space.points, axis=0), 1e-300)
        inverse_length = (
            source.fit.inverse_length
            * min(np.max(np.ptp(data.train_x, axis=0) / before), 40) ** 0.7
        )
        inverse_length, attempts = float(np.clip(inverse_length, LEAST_SHARPNESS, 32)), []
        for _ in range(3):
            width = int(np.clip(4 * inverse_length * dimension, 32, 96))
            net = self.net or Perceptron(SOLUTION, dimension, [width, 32], self.outputs)
            space, doubts = forward_problem(source, assemble(data, net))
            fit = self._solved(source, space, TOLERANCE, inverse_length)
            attempts.append((forward_error(fit), fit))
            if attempts[-1][0] < MET / 2:
                break
            inverse_length *= 2
        error, fit = min(attempts, key=lambda attempt: attempt[0])
        if not error < MET:
            doubts.append(
                Doubt.of(
                    DiscretizationWarning,
                    f"The forward solution or its residuals are off by about {error:.1%}. "
                    "Give `data` more collocation points or a shorter span, or pass a larger "
                    "`net`.",
                )
            )
        return fit, doubts

    def _solved(
        self,
        source: Sampled,
        space: Discretization,
        least: float,
        inverse_length: float | None = None,
    ) -> Fit:
        start, trail = (
            learned_values(source, source.draws.centre, space.layout, script_of(space)),
            Trail(MAX_STEPS, None),
        )
        with space.threads():
            return fit_in(space, start, self.rng, trail, least, inverse_length=inverse_length)


def _from_centre(
    base: Fit,
    source: Sampled,
    learned: Array,
    doubts: list[str],
    on_draw: Callable[[int], Any],
    shifted: bool,
) -> Forecast:
    """Each draw, from the solution for the centre."""
    solved = {}
    with base.space.threads():
        shifts = profile_shifts(base, source, learned) if shifted else np.zeros(len(learned))
        draws = learned_values(source, learned, base.space.layout, script_of(base.space))
        for index, values in enumerate(draws):
            if (found := solved_for(base, values)) is not None:
                solved[index] = found + shifts[index]
            on_draw(1)
    groups = [(_sampled(base, list(solved.values())), np.array(list(solved)))] if solved else []
    failures = [np.nan] * (len(learned) - len(solved))
    return Forecast(groups, doubts, failures, _sampled(base, [base.state.values]))


def _by_steps(
    source: Sampled,
    space: Any,
    learned: Array,
    forces: Forces | None,
    on_draw: Callable[[int], Any],
) -> Forecast:
    """All at once on arrays. Else from the centre, and failing that one by one."""
    layout, forecast = space.scheme.layout, Forecast([], [])
    centre, values = (
        learned_values(source, draws_of, layout, script_of(space))
        for draws_of in (source.draws.centre, learned)
    )
    u = source.space.evaluator(SOLUTION_VALUES, source.draws.centre, source.inputs.reached(200))
    sizes = np.where(abs(u).max(axis=0) > 0, abs(u).max(axis=0), 1.0)

    def sampled(found: Stepped, rest: Array, rows: Array) -> Sampled:
        meshed, whole = space.on(found.mesh), np.hstack([found.coefficients, rest])[rows]
        state = state_at(meshed, np.nan_to_num(whole[0]))
        return _sampled(Fit(meshed, state, len(found.mesh.breaks[0]), "tolerance"), list(whole))

    def together(indices: Array) -> None:
        chosen_forces = forces and replace(forces, values=forces.values[indices])
        found = stepped(space, values[indices], sizes, chosen_forces)
        good = np.isinf(found.reached)
        forecast.failures += found.reached[~good].tolist()
        if good.any():
            forecast.groups.append((sampled(found, values[indices], good), indices[good]))
        else:
            forecast.remains = sampled(found, values[indices], np.argsort(found.reached)[-1:])
        on_draw(len(indices))

    with space.threads():
        left = np.arange(len(values))
        if space.on_arrays or not np.ptp(values, axis=0).any():
            together(left)
            return forecast
        if forces is None and np.isinf((middle := stepped(space, centre[None], sizes)).reached[0]):
            base, solved = sampled(middle, centre[None], left[:1]).fit, {}
            for index, draw in enumerate(values):
                if (found := _near(base, draw)) is not None:
                    solved[index] = found
                    on_draw(1)
            if solved:
                forecast.groups.append(
                    (_sampled(base, list(solved.values())), np.array(list(solved)))
                )
            left = np.setdiff1d(left, list(solved))
        for alone in left[:, None]:
            together(alone)
    return forecast


def _drawn_forces(source: Sampled, space: Any, noise: Array, rng: np.random.Generator) -> Forces:
    """White noise, as means over cells that are short beside those of the fit and the forecast."""
    low, high = space.mesh.breaks[0][[0, -1]]
    length = np.median(np.diff(source.space.mesh.breaks[0]))  # type: ignore[attr-defined]
    count = int(np.clip((high - low) / length, 200, 5000))
    white = rng.standard_normal((len(noise), count, noise.shape[1])) * np.sqrt(count / (high - low))
    return Forces(np.linspace(low, high, count + 1), white * noise[:, None])


def _without_forces(noise: Array) -> list[str]:
    text = (
        "The band leaves out the process noise, which can be drawn only for an initial value "
        "problem. Give `data` all its conditions at the start, and write any sign as a tanh."
    )
    return [Doubt.of(SetupWarning, text)] * bool(np.mean(noise.any(axis=1)) > 0.05)


def _near(base: Fit, rest: Array) -> Array | None:
    """The solution for other values, if Newton's method finds it and the mesh still suits it."""
    space: Any = base.space
    prior = base.state.prior
    prior = replace(prior, centre=np.r_[prior.centre[: space.mesh.size], rest])
    with np.errstate(all="ignore"):
        state = meeting(space, replace(base.state, prior=prior))
    fine = state is not None and roughness(space, state.values) < _ROUGHER * TOLERANCE
    return state.values if state and fine else None


def _sampled(fit: Fit, values: list[Array]) -> Sampled:
    return Sampled(fit, Draws(fit.state.values, np.array(values) - fit.state.values))


def _is_determined(space: Discretization) -> bool:
    return sum(b.size for b in space.blocks if not b.smooths) >= space.layout.free_size


def _undetermined_doubts(fit: Fit) -> list[str]:
    """A warning if the conditions leave the solution undetermined."""
    if _is_determined(fit.space):
        return []
    return [
        Doubt.of(
            SetupWarning,
            "`data` has fewer conditions than its equation needs, so the forecast is one "
            "solution of many. Give each output all its initial and boundary values.",
        )
    ]
