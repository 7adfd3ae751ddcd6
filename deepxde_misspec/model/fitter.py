"""What a model holds between calls: its problem as last traced, its guesses and its fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import Doubt, progress_bar
from ..backend.assembly import NO_OBSERVATIONS, is_observed, with_unknowns
from ..backend.code import code_of, gathered_from, script_of
from ..backend.layout import Layout
from ..backend.readings import fingerprints
from ..backend.script import Script, feature_transform, output_transform
from ..backend.spline import Spline
from ..diagnostics.report import report
from ..discretization.base import Discretization, shared_values
from ..discretization.collocation.bases import bases_of
from ..estimation.off_points import has_a_gap
from ..estimation.result import Fit, Trail, Watched, Watcher, default_tolerance, improves
from ..estimation.summary import MAX_STEPS, FitReport
from ..linalg.arrays import Array
from ..networks.choice import space_of
from ..networks.constraints import is_plain
from ..networks.nearest import nearest_values
from ..problem.arguments import as_integer
from ..problem.formulation import SOLUTION
from ..problem.guesses import Guesses
from ..problem.loss_weights import switched, switched_off, zero_weighted
from ..readers.deepxde.runs import Stated
from ..readers.deepxde.statement import read
from ..warnings import SetupWarning
from .estimator import fit_in
from .integrated import Solved
from .opened import opened
from .solver import Held, ModelSolver, nearest_to
from .two_stage import fit_two_stage, with_parameters_as_written


class Fitter:
    """Makes the fits of one model, and knows for how long each holds."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self.stated = fingerprints(script)  # what the user's functions held at the start
        self._guesses = Guesses()
        self._traced: tuple[tuple[Any, ...], Discretization] | None = None
        self.has_weights = False
        self.loss_weights: Any = None  # as given to `compile`; they may be variables
        self._forget()
        self.learn([])

    def _forget(self) -> None:
        self.latest: Fit | None = None
        self.report: FitReport | None = None  # it outlasts its fit
        # The model's space and its variables' contents, for which the latest fit holds.
        self._holds_for: tuple[Discretization, Array] | None = None
        self._current = False
        # A fit that was made for a posterior and not taken on, with what it was made from.
        self._aside: tuple[Any, Array, Fit] | None = None
        self._solver: ModelSolver | None = None
        self._held: Held | None = None

    def with_script(self, script: Script) -> "Fitter":
        """That of another statement of the problem, with the same guesses and loss weights."""
        other = Fitter(script)
        other._guesses, other.loss_weights = self._guesses, self.loss_weights
        return other

    def learn(self, unknowns: list[Any]) -> None:
        """Take on more unknowns, and remember first guesses before training overwrites them."""
        known = {id(u) for u in (*self.script.parameters.values(), *self.script.functions)}
        if new := [unknown for unknown in unknowns if id(unknown) not in known]:
            self.script = with_unknowns(self.script, new)
        for unknown in self.script.parameters.values():
            self._guesses.of(unknown)

    def space(self, verify: bool = False) -> Discretization:
        """The traced problem, made anew if the points, the unknowns or a transform changed.

        A trace holds the constants that the equation closes over. `verify` looks for a change
        in those too, at the cost of one more trace.
        """
        data, net = self.script.data, self.script.net
        transforms = feature_transform(net), output_transform(net)
        key = (self.script, data.train_x, data.pde, data.auxiliary_var_fn, *transforms)
        off = self._zero_weighted()[0]
        if self._traced is not None:
            before, space = self._traced
            same = all(a is b for a, b in zip(key, before))
            same = same and script_of(space).data.bcs == switched(data.bcs, off)
            same = same and all(np.array_equal(v.numpy(), a) for v, a in script_of(space).frozen)
            # The user's net may never have been traced, where a spline solved in its place.
            used = {space, self.latest.space} if self.latest and self._current else {space}
            if same and (not verify or all(space.is_current() for space in used)):
                return space
        script = self.script.without_conditions(off) if off else self.script
        self._traced = (key, space_of(Layout(script)))
        return self._traced[1]

    def runs(self) -> dict[str, "Fitter"]:
        """By name. A single model is its own only run."""
        return {"": self}

    def integrated(self) -> ModelSolver | None:
        """For an initial value problem that can be read. The user's code is read anew."""
        runs = {name: run.as_stated() for name, run in self.runs().items()}
        statement = read(runs, self._by_collocation) if all(runs.values()) else None  # type: ignore[arg-type]
        if statement and not (self._solver and self._solver.statement.problem == statement.problem):
            self._solver = ModelSolver(statement, self)
        return self._solver if statement else None

    def as_stated(self) -> Stated | None:
        """None if the net, or the points of the equation, say more than the equation does."""
        script = self.script
        if script.data.geom.dim > 1 or script.calls_net or not is_observed(script):
            return None
        home = None if isinstance(script.net, Spline) else self.space()
        if home and (home.unenforced() or not is_plain(home) or has_a_gap(home)):
            return None
        off, enforced = self._zero_weighted()
        guesses = {name: self._guesses.of(unknown) for name, unknown in script.parameters.items()}
        return None if off or enforced else Stated(script, guesses)

    def _by_collocation(self, seed: int, diagnosed: bool) -> Fit:
        """A new fit of the problem, or of that which `diagnose` makes of it."""
        fitter = self.opened() if diagnosed else self
        return fitter.solve(fitter.space(verify=True), seed, False)

    def opened(self) -> "Fitter":
        """That of a copy of the problem in which all is open that the user has not said."""
        return self.with_script(opened(self.script))

    def hold_solution(self, solved: Solved, run: int, nearest: bool = True) -> None:
        """Take on an integrator's fit. With `nearest`, the nets get the nearest fit to it."""
        with self.training():
            if nearest and (len(self.script.functions) or not isinstance(self.script.net, Spline)):
                code_of(self.space()).layout.write(nearest_to(self.space(), solved, run))
            for variable, value in solved.statement.assignments(solved.fit.point.values, run):  # type: ignore[attr-defined]
                variable.assign(np.asarray(value, variable.dtype.as_numpy_dtype))
        self.latest, self.report, self._holds_for = None, solved.report, None
        self._held = Held(solved, run, self._net_as_it_is())

    def _net_as_it_is(self) -> Any:
        net = self.script.net
        return output_transform(net), [
            variable.numpy().tobytes() for variable in net.trainable_variables
        ]

    @property
    def last_fit(self) -> Fit | Held | None:
        """The latest by any solver, whether or not it still holds."""
        return self.latest or self._held

    def held(self) -> Held | None:
        """The integrator's fit that predicts in the net's place, until the net is changed."""
        return self._held if self._held and self._held.net == self._net_as_it_is() else None

    def _zero_weighted(self) -> tuple[list[int], list[str]]:
        return zero_weighted(self.loss_weights, self.script.equation_count, self.script.data.bcs)

    def enforced_without_weight(self) -> list[str]:
        """The names of the terms that a loss weight of zero cannot take out of a fit."""
        return self._zero_weighted()[1]

    def guesses(self, space: Discretization) -> Array:
        """The present values, with the parameters at their first guesses."""
        values = space.layout.read()
        for name, unknown in gathered_from(space, "parameters").items():
            values[space.layout.span(name)] = self._guesses.of(unknown)
        return values

    def training(self) -> Any:
        """A context in which the variables may be overwritten, and their guesses stay."""
        self.has_weights = True
        return self._guesses.kept(self.script.parameters.values())

    def assign(self, values: Array, frozen: list[Array]) -> None:
        """Overwrite every weight, which ends the validity of any fit."""
        for variable, value in zip(self.script.frozen_variables, frozen):
            variable.assign(value)
        with self.training():
            code_of(self.space()).layout.write(values)
        self.latest = self.report = self._holds_for = self._held = None

    def adopt(self, fit: Fit, current: bool = True) -> None:
        """Take on a fit, which may have been made at other points or in another space."""
        home, values = fit.home or fit.space, fit.state.values
        if not fit.in_own_weights:
            values = nearest_values(fit.home or self.space(), fit)
        self.assign(values, [value for _, value in script_of(home).frozen])
        self.hold(fit, current)

    def hold(self, fit: Fit, current: bool = True) -> None:
        """Take a fit for that of the variables as they are. If not `current`, it only predicts."""
        self.latest, self.report, self._current, self._held = fit, fit.report, current, None
        self._holds_for = (self.space(), self.space().layout.read())

    def solution(self) -> tuple[Discretization, Array] | None:
        """The space and the values that predict in the net's place, until the net is changed."""
        fit, space = self.latest, self.space()
        if fit is None or self._holds_for is None or fit.in_own_weights:
            if not space.traits.in_weights:
                raise RuntimeError(
                    "A Spline has no solution before it is fitted. Call `fit` first."
                )
            return None
        (before, weights), present = self._holds_for, space.layout.read()
        own, was = space.layout.span(SOLUTION), before.layout.span(SOLUTION)
        same = output_transform(script_of(space).net) is output_transform(script_of(fit.space).net)
        if space.traits.in_weights and not (same and np.array_equal(present[own], weights[was])):
            return None
        values, own = shared_values(space, present, fit.space), fit.space.layout.span(SOLUTION)
        for span in (own, *map(fit.space.layout.span, bases_of(fit.space))):
            values[span] = fit.state.values[span]
        return fit.space, values

    def current(self) -> Fit | None:
        """The latest fit, unless the model has changed since."""
        if self._holds_for is None or not self._current:
            return None
        space, values = self._holds_for
        same = space is self.space() and np.array_equal(values, space.layout.read())
        return self.latest if same else None

    def solve(
        self,
        space: Discretization,
        seed: int,
        progress: bool,
        max_steps: int = MAX_STEPS,
        tolerance: float | None = None,
        warm: bool = False,
        refine: bool = True,
        watcher: Watcher | None = None,
    ) -> Fit:
        """A new fit, with its report. The model does not change."""
        rng = np.random.default_rng(as_integer("seed", seed))
        notes = tuple(
            f"{run.label(name)} is left out, since its loss weight is zero."
            for run in space.runs
            for name in switched_off(script_of(run.space).data.bcs).values()
        )
        if not any(is_observed(script_of(run.space)) for run in space.runs):
            raise ValueError(" ".join([NO_OBSERVATIONS, *notes]))
        if nowhere := space.unenforced():
            raise ValueError(nowhere)
        values = space.layout.read() if warm else self.guesses(space)
        least = tolerance or default_tolerance(space)
        with progress_bar("fit", None, progress) as bar, space.threads():

            def fitted(part: Discretization, start: Array) -> Fit:
                trail = Trail(max_steps, Watched(bar.update, watcher) if watcher else bar.update)
                return fit_in(
                    part, start, rng, trail, least, warm=warm, refine=refine, bases=refine
                )

            if space.unknowns.pinned and space.unknowns.parameters:
                fit = fit_two_stage(space, values, fitted)
            else:
                fit = fitted(space, values)
                fit = replace(fit, report=report(fit))
                if refine:
                    fit = with_parameters_as_written(fit, space, values, fitted)
        summary = fit.report
        assert summary is not None
        doubts = (*summary.warnings, *map(_still_enforced, self.enforced_without_weight()))
        return replace(fit, report=replace(summary, warnings=doubts, notes=summary.notes + notes))

    def fitted(self, seed: int, progress: bool, refine: bool = True) -> Fit:
        """A fit of the model as it stands. Weights that the user has trained stay as they are.

        Without `refine` it is a fit of the net itself.
        """
        space = self.space(verify=True)
        if (current := self.current()) and (refine or not current.home):
            return current
        values, aside, key = space.layout.read(), self._aside, (space, seed, refine)
        if aside and aside[0] == key and np.array_equal(aside[1], values):
            return aside[2]
        fit = self.solve(space, seed, progress, refine=refine)
        if not self.has_weights:
            self.adopt(fit)
            return fit
        if fit.warnings:  # training may have found a better minimum than the guesses lead to
            with suppress(FloatingPointError):
                trained = self.solve(space, seed, progress, warm=True, refine=refine)
                fit = trained if improves(trained, fit) else fit
        self._aside = (key, values, fit)
        return fit


def _still_enforced(name: str) -> str:
    return Doubt.of(
        SetupWarning,
        f"The loss weight of {name} is zero, but `fit` enforces it: it can leave out conditions, "
        "and no equation or source. Take it out of the problem, or `compile` with another weight.",
    )
