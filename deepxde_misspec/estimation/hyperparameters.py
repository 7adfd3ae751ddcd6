"""Choose the prior's amplitudes, unknown noise levels and the tolerance from the data.

The amplitudes and the noise follow MacKay's fixed-point rules for the maximum of the evidence:
a variance is a sum of squares over the degrees of freedom that belong to it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..discretization.base import Discretization
from ..discretization.prior import FIXED, HIDDEN, OUTPUT
from ..linalg.arrays import Array
from ..linalg.levenberg import Descent
from ..problem.likelihoods import NORMAL
from .difference_variance import LEAST_SPARE, difference_variances
from .objective import Objective, State, resolution

# The degrees of freedom that the data may gain from the slack in equations and conditions:
# a fixed number, and a fraction of those that they have anyway.
_SLACK = 0.2
_RELATIVE_SLACK = 0.03  # the further slack for each effective unknown
_NEAR = 1.8  # a change by a smaller factor is not made
# At the evidence's own maximum the prior smooths noisy data too much: the bias is as large as the
# band, which then covers about 80% where it claims 95%. So the prior is given this much more room.
_ROOM = {OUTPUT: 1.5, HIDDEN: 2.0}
# Where the equations alone settle the solution, its prior would only bias their parameters.
_SETTLED_ROOM = 60.0
_HIDDEN_RANGE = (0.05, 2.0)  # of the prior's scale, for a state that is not measured
_OUTPUT_RANGE = (1e-5, 30.0)  # relative to the reference


def with_prior_stds(state: State, objective: Objective, descent: Descent) -> State:
    """The state with each group's amplitude moved towards the maximum of the evidence."""
    prior, room = state.prior, _room(objective)
    prior_stds = prior.prior_stds.copy()
    for group in np.flatnonzero((prior.kinds != FIXED) & ~prior.processes):
        chosen = prior.group == group
        size, freedom = np.sum(descent.z[chosen] ** 2), descent.linear.determined(chosen)
        if freedom < 1e-9:  # no residual depends on this group
            continue
        # The 1 is a flat hyperprior on the amplitude: it keeps a band from closing on zero
        # where the data cannot see the output. Hidden weights stay put unless the data object.
        if prior.kinds[group] == OUTPUT:
            ratio = (room[OUTPUT] ** 2 * size + 1) / freedom
        else:
            ratio = (room[HIDDEN] ** 2 * size + 2) / (freedom + 2)
        limits = np.multiply(_OUTPUT_RANGE, prior.references[group] * max(1, room[OUTPUT] / 2))
        prior_stds[group] = np.clip(
            prior_stds[group] * np.clip(np.sqrt(ratio), 0.2, 3),
            *(_HIDDEN_RANGE if prior.kinds[group] == HIDDEN else limits),
        )
    prior, z = prior.with_prior_stds(prior_stds, descent.z)
    return replace(state, prior=prior, z=z)


def _room(objective: Objective) -> dict[int, float]:
    if not objective.noisy:
        return {OUTPUT: 1.0, HIDDEN: 1.0}
    unknowns = objective.space.unknowns
    enforced = sum(block.equation is not None and block.exact for block in objective.blocks)
    equations = sum(run.space.problem.equation_count for run in objective.space.runs)
    settled = enforced == equations and not unknowns.terms
    return _ROOM | {OUTPUT: _SETTLED_ROOM} if settled and objective.space.trusted else _ROOM


def with_noise(state: State, objective: Objective, descent: Descent) -> State:
    """The state with each unknown noise level estimated from its residuals."""
    noise = state.noise.copy()
    for index, block in enumerate(objective.blocks):
        if block.forced:
            freedom = block.size - descent.linear.leverage([block.rows])
            # As for a noise level. The data cannot see a force that has no freedom, and it stays.
            ratio = (np.sum(descent.r[block.rows] ** 2) + 0.05) / (max(freedom, 0.0) + 0.05)
            noise[index] *= np.clip(np.sqrt(ratio), 0.1, 10)
        elif block.smooths:
            freedom = block.size - descent.linear.leverage([block.rows])
            size = _ROOM[OUTPUT] ** 2 * np.sum(descent.r[block.rows] ** 2)
            # The 1 is the same hyperprior as on a network's amplitude.
            ratio = np.clip(np.sqrt((size + 1) / freedom), 0.2, 3) if freedom > 0.5 else 1.0
            # For a PDE, another round is not worth a gain of so few nats.
            idle = objective.space.dimension > 1 and freedom * np.log(ratio) ** 2 < 0.03
            noise[index] *= 1.0 if idle else ratio
    raw = objective.unscaled(descent.z, descent.r)
    for pool in objective.space.pools:
        if pool := [index for index in pool if index < len(objective.blocks)]:
            noise[pool] = _level(state, objective.space, pool, raw, descent)
    return replace(state, noise=noise)


def _level(
    state: State, space: Discretization, pool: list[int], raw: Array, descent: Descent
) -> float:
    """The noise level of some blocks, whose residuals `raw` are in the user's units."""
    blocks, before = [space.blocks[index] for index in pool], float(np.mean(state.noise[pool]))
    spare = sum(block.size for block in blocks) - descent.linear.leverage([b.rows for b in blocks])
    # Without a learned term, a collocation leaves as many degrees of freedom as a regression.
    free = len(state.prior.kinds) > 1 or any(b.smooths and b.size > spare for b in space.blocks)
    classical, stand_in = space.exact_likelihood and not free, 0.0
    if not classical and not state.memory[pool].any():
        # A flexible fit can pass through few points, and leave nothing to estimate the noise
        # from. The data's local variance then stands in for what is lacking.
        if lacking := max(LEAST_SPARE - spare, 0.0):
            found = [
                deviation / b.unit
                for b in blocks
                for deviation, _ in difference_variances(b.points, b.values, (1, 2, 3))
            ]
            stand_in = lacking * min(found, default=before) ** 2
        spare += lacking - min(spare / LEAST_SPARE, 1) ** 2
    least = max(100 * space.epsilon**0.75 * state.sizes[i] / space.blocks[i].unit for i in pool)
    least, level = max(least, blocks[0].likelihood.least_level), before
    # A force can explain all that the data show, and their own noise would then fall for ever.
    forced = any(block.forced for block in space.blocks)
    for _ in range(
        1 if forced and blocks[0].likelihood is NORMAL else 30
    ):  # with heavy tails the weights of the points depend on the level
        squares = sum(
            b.likelihood.squares(raw[b.rows] + b.values, b.values, level).sum() for b in blocks
        )
        if state.memory[pool].any():  # the innovations tell the level
            squares = sum(np.sum(descent.r[b.rows] ** 2) for b in blocks) * (before / level) ** 2
            squares += sum(np.sum(~b.observed) for b in blocks)
        last, level = (
            level,
            np.sqrt(
                (squares * level**2 + stand_in + 0.5 * forced * level**2)
                / max(spare + 0.5 * forced, 0.5)
            ),
        )
        level = max(
            np.clip(level / before, *(0.01, 100) if classical else (0.2, 5)) * before, least
        )
        if abs(level - last) < 1e-3 * last:
            break
    return float(level)


def next_tolerance(state: State, objective: Objective, descent: Descent) -> tuple[float, bool]:
    """How closely to hold equations, conditions and exact data, and whether the nets limit that.

    Without noise, as closely as they can be met. With noise, closely enough that their slack
    hides nothing from the data, so that the number of collocation points does not matter.
    """
    now = state.tolerance
    linear: Any = descent.linear  # that of nets
    exact = [block.rows for block in objective.blocks if block.exact]
    noisy = [block.rows for block in objective.blocks if not block.exact]
    if not exact:
        return now, False
    rows = np.r_[tuple(exact)]
    misfit, limit = np.sum(descent.r[rows] ** 2), 0.0
    if objective.noisy:
        allowed = _SLACK + _RELATIVE_SLACK * linear.leverage(noisy)
        if not objective.space.unknowns.corrections:  # slack must not stand in for a missing term
            allowed /= 20
        wanted = now * np.sqrt(allowed / max(linear.coupling(noisy), 1e-12))
        # Near the mark the coupling falls slowly, and chasing it would use up the nets' freedom.
        wanted = now if abs(np.log(wanted / now)) < np.log(_NEAR) else wanted
        # No looser than the relative noise of the best data, were there a hundred points of them.
        wanted = min(wanted, 10 * resolution(objective.space, state))
        if misfit > len(rows) / 4:
            # Misfit that the data cause goes at a tighter tolerance; what the nets cause stays.
            alone = objective.space.factorise(linear.jacobian.of_rows(exact))
            step = alone.step(descent.r, descent.z, descent.damping)
            limit = now * np.sqrt(np.mean((descent.r + alone.jacobian.dot(step))[rows] ** 2))
    else:
        # The 3 leans towards zero where the nets can interpolate every row.
        wanted = now * np.sqrt(misfit / (max(len(rows) - linear.freedom, 0) + 3))
    return float(np.clip(max(wanted, limit), now / 10, now * 3)), bool(limit > 2 * wanted)


def data_tolerance(state: State, objective: Objective, descent: Descent) -> float:
    """How closely a collocation can meet the exact terms that it does not hold."""
    exact = [block.rows for block in objective.blocks if block.exact and not block.constrained]
    if not exact:
        return 0.0
    r = descent.r[np.r_[tuple(exact)]]
    spare = max(len(r) - descent.linear.leverage(exact), 0) + 3
    return state.tolerance * float(np.clip(np.sqrt(r @ r / spare), 0.1, 10))


def change(before: State, after: State) -> float:
    """The largest change in any scale, as the size of a log ratio."""

    def scales(state: State) -> Array:
        return np.r_[state.prior.prior_stds[~state.prior.processes], state.noise, state.tolerance]

    if not np.array_equal(after.prior.centre, before.prior.centre):  # a network was restarted
        return np.inf
    return float(np.abs(np.log(scales(after) / scales(before))).max())
