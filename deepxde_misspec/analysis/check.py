"""Test the equation as it is written against the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import progress_bar, warn
from ..fitting.annealing import fit_net
from ..fitting.between import collocated, points_between, slips
from ..fitting.fitter import Fitter
from ..fitting.objective import Objective
from ..fitting.report import (
    misfit_doubts,
    misfits,
    parameter_values,
    setup_doubts,
    slip_doubts,
)
from ..fitting.result import MAX_STEPS, Fit, badness, default_tolerance, improves
from ..graphs import assembly
from ..graphs.blocks import Block
from ..graphs.evaluation import SOLUTION_VALUES
from ..graphs.joint import SOLUTION, Joint
from ..graphs.layout import Layout
from ..inference.laplace import linearised_posterior
from ..inference.samples import Samples
from ..model import CorrectedModel, fitter_of
from ..numerics.arrays import Array
from ..problem.arguments import as_integer
from ..problem.discrepancy import Correction, Target, coordinate_inputs, coordinate_names
from ..problem.pde import condition_name
from ..problem.perceptron import Perceptron
from ..spaces.net import NetSpace
from ..spaces.space import Space
from .score import p_value, smooth_basis
from .verdict import Check

LEVEL = 0.05
# Exact data are tested at this relative accuracy, unless the nets fall short of a tenth of it.
_EXACT = 3e-4
_DRAWS = 200
_REFINEMENTS = 2
_MOST_NEW_POINTS = 3000


def check(model: CorrectedModel, seed: int = 0, *, progress: bool = True) -> Check:
    """Test the equation as written, with its parameters and functions free, against the data.

    It fits the equation as written, for the test, and with a free discrepancy, to locate the
    fault and to show that the nets can fit the data at all. If the net breaks the equation between
    the collocation points, more are added for the test. The model is not changed.

    Parameters
    ----------
    model : CorrectedModel
        It need not be fitted, nor have a discrepancy.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    """
    fitter = fitter_of(model)
    joint = fitter.joint
    rng = np.random.default_rng(as_integer("seed", seed))
    with progress_bar("check", None, progress) as bar:
        written, null, free, corrected, p = _compared(fitter, joint, rng, bar)
        # A net can follow the data of a wrong equation by breaking it between collocation points.
        for _ in range(_REFINEMENTS):
            if not (p >= LEVEL and (denser := _with_more_points(joint, written, null))):
                break
            joint = denser
            written, null, free, corrected, p = _compared(fitter, joint, rng, bar)
    with free.threads():
        failure = _failure(written, null, free, corrected, p)
        target, points, s = _largest_fault(free, corrected, seed)
    rejected = bool(p < LEVEL) and failure is None
    names = coordinate_names(joint.data.geom)
    kind, index = target
    name = (
        f"equation {index}" if kind == "equation" else condition_name(index, joint.data.bcs[index])
    )
    doubts = setup_doubts(written, null.state)
    for doubt in doubts:
        warn(doubt)
    if failure is not None:
        warn(f"The check is inconclusive. {failure}")
    return Check(
        p if failure is None else np.nan,
        rejected,
        failure is None,
        index if rejected and kind == "equation" else None,
        name if rejected else None,
        dict(zip(names, _region(points, s))) if rejected else None,
        points,
        s,
        _misfits(written, null),
        _misfits(free, corrected),
        {n: v.tolist() for n, v in parameter_values(written, null.state.values).items()},
        tuple(filter(None, [*doubts, failure, _ambiguity(written) if rejected else None])),
        names,
    )


def _compared(
    fitter: Fitter, joint: Joint, rng: np.random.Generator, bar: Any
) -> tuple[Space, Fit, Space, Fit, float]:
    """The problem and its fit as written, the same with a free discrepancy, and the p-value."""

    def solve(space: NetSpace, start: Array, warm: bool = False) -> Fit:
        least = default_tolerance(space) if space.noisy else _EXACT / 10
        return fit_net(
            space, start, rng, MAX_STEPS, least, warm=warm, on_step=lambda _: bar.update()
        )

    # Under the wide prior of a trusted equation, the net could hide a missing term between points.
    written = NetSpace(Layout(replace(joint, corrections=())), trusted=False)
    free = NetSpace(Layout(_with_free_discrepancy(joint, written)))
    if not assembly.is_observed(free.joint):
        raise ValueError(assembly.NO_OBSERVATIONS)
    with free.threads():
        corrected = solve(free, fitter.guesses(free))
        guesses = fitter.guesses(written)
        null = solve(written, guesses)
        p = _test(joint, written, null, corrected, rng)
        # A poor local minimum looks like a wrong equation. So try again from the good solution,
        # with the parameters at their guesses and then as the model has learned them.
        learned = [written.layout.read()] if fitter.has_weights and joint.parameters else []
        for start in (guesses, *learned):
            if p < LEVEL:
                solution = corrected.state.values[free.layout.span(SOLUTION)]
                start[written.layout.span(SOLUTION)] = solution
                again = solve(written, start, warm=True)
                if improves(again, null):
                    null, p = again, _test(joint, written, again, corrected, rng)
    return written, null, free, corrected, p


def _with_more_points(joint: Joint, written: Space, null: Fit) -> Joint | None:
    """The problem with up to four times the collocation points, if the fit slips between them."""
    if max(slips(written, null.state).values(), default=0) <= (0 if written.noisy else _EXACT):
        return None
    count = min(3 * collocated(written)[0].size, _MOST_NEW_POINTS)
    points = np.vstack([joint.data.train_x, points_between(written, count)])
    return joint.at_points(points, joint.data.num_bcs)


def _with_free_discrepancy(joint: Joint, written: Space) -> Joint:
    """A fresh s of the coordinates on every equation, and the model's own on its conditions."""
    if not any(block.equation is not None for block in written.blocks):
        raise ValueError("The equation is enforced nowhere; add `num_domain` collocation points.")
    geometry, count = joint.data.geom, joint.equation_count
    width = max(32, written.layout.parts[0].shape[1])
    everywhere = Correction(
        "free discrepancy",
        coordinate_inputs(geometry),
        coordinate_names(geometry),
        tuple(("equation", index) for index in range(count)),
        Perceptron("s", geometry.dim, [width, 32], count),
        of_coordinates=True,
    )
    own = [replace(c, penalty=0.0) for c in joint.corrections if c.targets[0][0] == "condition"]
    return replace(joint, corrections=(everywhere, *own))


def _blocks_of(space: Space, target: Target) -> list[Block]:
    return [block for block in space.blocks if block.belongs_to(target)]


def _test(joint: Joint, space: Space, null: Fit, corrected: Fit, rng: np.random.Generator) -> float:
    """Look for terms in the coordinates, in the state, and in the model's own inputs for s."""
    state = null.state
    if not space.noisy:
        state = replace(state, tolerance=max(_EXACT, 10 * corrected.state.tolerance))
    families = []
    for target in {*(("equation", i) for i in range(joint.equation_count)), *joint.targets}:
        if not (blocks := _blocks_of(space, target)):
            continue
        x = np.vstack([block.points for block in blocks])
        inputs = [(x, 1.0), (x, 0.8 / null.sharpness)]
        own = [c.inputs for c in joint.corrections if target in c.targets and not c.of_coordinates]
        for quantity in (SOLUTION_VALUES, *(("columns", columns) for columns in own)):
            inputs.append((space.evaluator(quantity, state.values, x), 1.0))
        for columns, length in inputs:
            basis = smooth_basis(columns, length)
            families.append((target, np.zeros((space.size, basis.shape[1]))))
            families[-1][1][np.r_[tuple(block.rows for block in blocks)]] = basis
    ordered = [features for _, features in sorted(families, key=lambda family: family[0])]
    return p_value(Objective(space, state), state.z, ordered, rng)


def _failure(written: Space, null: Fit, free: Space, corrected: Fit, p: float) -> str | None:
    """Why the p-value says nothing about the equation, if it does not."""
    null_doubts = misfit_doubts(null)
    if p >= LEVEL and not null_doubts:
        return next(iter(slip_doubts(written, null.state)), None)
    if p >= LEVEL:
        return (
            "The equation misses the data, but no smooth term would mend that. The noise may be "
            "understated (pass noise='unknown'), a condition wrong, or the net too small."
        )
    if misfit_doubts(corrected):
        # Without a sound fit to compare with, only a gross gain speaks against the equation.
        gross = 10 if free.noisy else 100
        if badness(null, corrected) < gross * badness(corrected, corrected):
            return (
                "Even with a free discrepancy the data are not fitted. The noise may be "
                "understated (pass noise='unknown'), a condition wrong, or the net too small."
            )
    if null.limited and badness(null, corrected) < 2 * badness(corrected, corrected):
        return "The net cannot hold the equation closely enough to test it. Use a larger net."
    return None


def _ambiguity(space: Space) -> str | None:
    """Why the blame may belong to another equation, if it may."""
    measured = {block.component for block in space.blocks if block.measured}
    hidden = sorted(set(range(space.joint.component_count)) - measured)
    if not hidden or space.joint.equation_count == 1:
        return None
    return (
        f"Component(s) {hidden} are not measured, so a term in another equation might explain the "
        "data as well as one in the equation named here."
    )


def _misfits(space: Space, result: Fit) -> dict[str, float]:
    r = space.residuals(result.state.values)
    return dict(zip((block.name for block in space.blocks), misfits(space.blocks, r)))


def _largest_fault(space: Space, result: Fit, seed: int) -> tuple[Target, Array, Samples]:
    """The target whose discrepancy most clearly stands out of its band, with that discrepancy."""
    posterior = linearised_posterior(result, _DRAWS, seed)
    found = []
    for column, target in enumerate(space.joint.targets):
        if blocks := _blocks_of(space, target):
            points = np.unique(np.vstack([block.points for block in blocks]), axis=0)
            s = posterior.predict_discrepancy(points)[:, column : column + 1]
            size = result.state.sizes[space.blocks.index(blocks[0])]
            clear = np.linalg.norm(np.maximum(abs(s.mean) - 3 * s.std, 0)) / np.sqrt(len(points))
            found.append(((clear / size, np.mean((s.mean / s.std) ** 2)), (target, points, s)))
    return max(found, key=lambda item: item[0])[1]


def _region(points: Array, s: Samples) -> list[tuple[float, float]]:
    """The box around the points where s is both significant and at least half its largest."""
    size, significance = abs(s.mean[:, 0]), abs(s.mean / s.std)[:, 0]
    size = size * (significance >= min(3.0, 0.7 * significance.max()))
    chosen = points[size >= size.max() / 2]
    return list(zip(chosen.min(axis=0).tolist(), chosen.max(axis=0).tolist()))
