"""Put a formula in a network's place, and refit its constants against the raw observations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats
from scipy.spatial import KDTree

from ..fitting.evidence import with_noise
from ..fitting.objective import Objective, State
from ..fitting.outset import with_parameters
from ..fitting.result import Fit
from ..fitting.schedule import solvable
from ..graphs.joint import Joint
from ..inference.sampled import Sampled
from ..numerics.arrays import Array, extent
from ..numerics.levenberg import Descent, minimise
from ..problem.discrepancy import UNUSED, Correction, Inputs, Target
from ..problem.unknowns import Parameter
from ..spaces.prior import quantile_table, transplanted
from ..spaces.space import Space, shared_values
from .formula import Formula

_STEPS = 25
_EXACT = 1e-4  # the relative accuracy to which a formula must meet exact data


@dataclass(frozen=True)
class Subject:
    """What a formula stands for: one output of a discrepancy, or a Function."""

    name: str
    target: Target | None  # None for a Function
    inputs: Inputs | None
    replaces: Any
    columns: dict[str, Array]  # the inputs, where the data reach
    size: float  # how large a term could plausibly be
    runs: tuple[Space, ...] = ()  # those that have it


@dataclass(frozen=True)
class Refit:
    """A formula with the constants that suit the observations."""

    formula: Formula
    target: Target | None
    columns: list[Array]  # its inputs, where the data reach
    fit: Fit
    names: tuple[str, ...]  # of its constants among the problem's parameters
    surprise: float  # minus the log likelihood
    occam: float  # the log of the share of the constants' prior that the data leave
    chi2: float
    correlation: float  # of each residual with that of the nearest measurement


class _FormulaTerm:
    """A formula as a term of the joint network. Its constants are parameters of the problem."""

    trainable_variables = ()

    def __init__(self, formula: Formula, constants: list[Parameter]) -> None:
        self.formula, self.constants = formula, constants

    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        columns = [inputs[:, i : i + 1] for i in range(inputs.shape[1])]
        return self.formula.evaluate(columns, [c._tensor() for c in self.constants], tf.math)


def refit(source: Sampled, subject: Subject, formula: Formula) -> Refit | None:
    """Solve the whole problem again with the formula in it. None if it is not finite there."""
    constants = [
        Parameter(f"{subject.name}: {c}", v) for c, v in zip(formula.constants, formula.values)
    ]
    term = _FormulaTerm(formula, constants)
    space = source.space.mapped(
        lambda own: (
            own.for_joint(_with_formula(own.joint, subject, term)) if own in subject.runs else own
        )
    )
    state = _starting_state(source, space, constants, _widths(subject, formula))
    if not np.isfinite(space.residuals(state.values)).all():
        return None
    steps = 0
    try:
        space.prepare(state.values)
        state = solvable(space, state)
        # The first round is loose, so that the solution can move to where the formula takes it.
        for slack in (30.0, 1.0, 1.0) if any(b.estimated for b in space.blocks) else (30.0, 1.0):
            objective = Objective(space, replace(state, tolerance=slack * state.tolerance))
            descent = minimise(objective, state.z, _STEPS, 0.0, 0.05 if slack == 1 else 1.0)
            weights, steps = replace(state, z=descent.z), steps + descent.steps
            state = with_noise(weights, objective, descent)
    except FloatingPointError:
        return None
    covariance = descent.linear.covariance(state.prior.scalars)
    # An unknown noise is scored by its own estimate, on the residuals that remain to estimate it.
    surprise = _misfit(space, descent) + sum(
        (block.size - descent.linear.leverage([block.rows])) * np.log(weights.noise[index])
        for index, block in enumerate(space.blocks)
        if block.estimated
    )
    return Refit(
        replace(
            formula,
            values=tuple(
                state.values[[space.layout.span(c.name).start for c in constants]].tolist()
            ),
        ),
        subject.target,
        list(subject.columns.values()),
        Fit(space, weights, steps, "settled" if descent.settled else "steps", source.fit.sharpness),
        tuple(constant.name for constant in constants),
        float(surprise),
        float(np.linalg.slogdet(covariance)[1] / 2),
        float(descent.r @ descent.r),
        _correlation(space, descent.r),
    )


def _with_formula(joint: Joint, subject: Subject, term: _FormulaTerm) -> Joint:
    formula, constants = term.formula, term.constants
    joint = replace(joint, parameters={**joint.parameters, **{c.name: c for c in constants}})
    if subject.target is None or subject.inputs is None:
        return replace(joint, pinned=False, stand_ins={**joint.stand_ins, subject.name: term})
    corrections = []
    for old in joint.corrections:
        targets = tuple(
            UNUSED if (old.name, t) == (subject.name, subject.target) else t for t in old.targets
        )
        if set(targets) != {UNUSED}:
            corrections.append(replace(old, targets=targets, orthogonal=False))
    name = "formula" if subject.name in (c.name for c in corrections) else subject.name
    new = Correction(
        name,
        subject.inputs,
        formula.inputs,
        (subject.target,),
        term,
        replaces=subject.replaces,
        origin=term,
    )
    return joint.with_corrections([*corrections, new])


def _widths(subject: Subject, formula: Formula) -> list[float]:
    """For each constant, the change that would alter the term by as much as it could matter."""
    columns, values = list(subject.columns.values()), np.array(formula.values)
    widths = []
    for index, value in enumerate(values):
        step = 1e-6 * (abs(value) or 1.0) * np.eye(len(values))[index]
        change = formula.evaluate(columns, values + step) - formula.evaluate(columns, values - step)
        slope = np.sqrt(np.mean(change**2)) / (2 * step[index])
        widths.append(2 * max(abs(value), subject.size / slope if slope > 0 else 1.0))
    return widths


def _starting_state(
    source: Sampled, space: Space, constants: list[Parameter], widths: list[float]
) -> State:
    """The posterior's own fit, prior and weights, with the constants at their searched values."""
    old = source.fit.state
    values = shared_values(source.space, old.values, space)
    prior, z = transplanted(old.prior, old.z, space.layout, values)
    if source.space.joint.pinned:  # a formula cannot absorb the parameters, so they are free again
        own = values[prior.scalars]
        freed = with_parameters(space, replace(old, prior=prior, z=z), own, 0 * own, anew=True)
        prior, z = freed.prior, freed.z
    for constant, width in zip(constants, widths):
        index = space.layout.span(constant.name).start
        prior.tables[prior.scalars == index] = quantile_table(stats.norm(0, width), -np.inf, np.inf)
        z[index] = values[index] / width
    names = [block.name for block in source.space.blocks]
    kept = [names.index(block.name) for block in space.blocks]
    # With few constants left to absorb a misfit, the equation's slack must not do it for them.
    tolerance = old.tolerance / 3 if space.noisy else max(3 * old.tolerance, _EXACT)
    return State(prior, z, old.sizes[kept], old.noise[kept], tolerance, old.slack)


def _misfit(space: Space, descent: Descent) -> float:
    """Half the chi-squared of a fit, with the nets' prior only where it stands in for data."""
    if all(block.noisy or block.smooths for block in space.blocks):
        return descent.cost
    # An enforced equation settles the solution. How easily the net then follows it, or meets it
    # within the tolerance, says nothing about the formula.
    squares = [np.sum(descent.r[b.rows] ** 2) - b.size * b.exact for b in space.blocks]
    return float(np.sum(np.maximum(squares, 0)) / 2)


def _correlation(space: Space, r: Array) -> float:
    """The correlation of neighbouring residuals, less what chance could give."""
    products = total = count = 0.0
    for block in space.blocks:
        if block.noisy and block.size > 2:
            middle, half = extent(block.points)
            points, own = (block.points - middle) / half, r[block.rows]
            nearest = KDTree(points).query(points, 2)[1]
            other = np.where(nearest[:, 0] == np.arange(len(own)), nearest[:, 1], nearest[:, 0])
            products, total, count = (
                products + own @ own[other],
                total + own @ own,
                count + len(own),
            )
    correlation = products / total if total else 0.0
    return float(correlation) if correlation > 3.5 / np.sqrt(max(count, 1)) else 0.0
