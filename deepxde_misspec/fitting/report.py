"""What a fit tells its user: why it stopped, what misfit is left, and what not to trust."""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Array
from ..spaces.space import Space
from .between import slips
from .objective import Objective, State
from .result import MET, Fit, FitReport, misfits
from .scatter import unfollowed, unmet

NOT_FOLLOWED = "The model does not follow these data"
_REASONS = {
    "tolerance": "every term is met to the tolerance",
    "settled": "neither the fit nor its scales change any more",
    "stalled": "the misfit no longer falls",
    "stuck": "no step that it could find lowers the misfit",
    "steps": "it reached `max_steps`",
}


def parameter_values(space: Space, values: Array) -> dict[str, Array]:
    """Each parameter in its own shape."""
    return {
        name: values[space.layout.span(name)].reshape(tuple(variable.shape))
        for name, variable in space.joint.parameter_variables.items()
    }


def noise_levels(space: Space, state: State) -> dict[str, float]:
    """The RMS noise of each noisy set of measurements."""
    levels = misfits(space.blocks, state.sigma(space.blocks))
    return {b.name: level for b, level in zip(space.blocks, levels) if b.noisy}


def report(fit: Fit) -> FitReport:
    """Describe a fit."""
    space, state, r = fit.space, fit.state, fit.residuals
    names = [block.name for block in space.blocks if not block.smooths]
    doubts = setup_doubts(space, state)
    if not fit.converged:
        doubts.append(f"The fit did not converge in {fit.steps} steps. Raise `max_steps`.")
    doubts += misfit_doubts(fit) + representation_doubts(fit) + slip_doubts(space, state)
    doubts += [
        f"The data do not determine the parameter {name!r}: its value comes from the priors. A "
        "free discrepancy can absorb any parameter of the equation that it corrects. Fix the "
        "parameter, give it a prior, narrow the discrepancy's `inputs`, or add data."
        for name in _undetermined(space, state)
    ]
    return FitReport(
        fit.converged,
        _REASONS[fit.stop],
        fit.steps,
        dict(zip(names, misfits(space.blocks, r))),
        noise_levels(space, state),
        {name: value.tolist() for name, value in parameter_values(space, state.values).items()},
        {name: list(column) for name, column in zip(names, zip(*fit.history))},
        tuple(doubts),
        str(space) if space.square or fit.home else None,
        fit.home is not None,
    )


def setup_doubts(space: Space, state: State) -> list[str]:
    """What spoils any fit of the problem as it is stated, whether or not its equation is right."""
    return _unlisted_doubts(space) + _precision_doubts(space, state)


def _unlisted_doubts(space: Space) -> list[str]:
    """Whether the problem reads variables that the user may take to be learned."""
    if not (held := space.unlearned()):
        return []
    return [
        f"The problem uses {len(held)} trainable variable(s) that it does not learn, and "
        "they keep their values. List them in `unknowns`, or give them to `compile` as "
        "`external_trainable_variables` first."
    ]


def misfit_doubts(fit: Fit) -> list[str]:
    """The terms that are left further from zero than their noise or their size allows."""
    net = ", or the net too small" * (not fit.space.square)
    doubts = []
    if found := unfollowed(fit):
        evidence = "; ".join(f"{name} {how}" for name, how in found.items())
        known = any(block.name in found and not block.estimated for block in fit.space.blocks)
        noise = "understated (pass noise='unknown')" if known else "correlated (thin the data)"
        doubts.append(
            f"{NOT_FOLLOWED}: {evidence}. So the bands are too narrow. The equation may be wrong "
            f"(run `check`), a first guess too far off, the noise {noise}{net}."
        )
    if missed := [f"{name} ({share:.1%} of its size)" for name, share in unmet(fit).items()]:
        doubts.append(
            f"Terms that should be exact are not met: {', '.join(missed)}. The equation may be "
            f"wrong (run `check`), the data noisy (give their `noise`){net}."
        )
    elif fit.limited and not fit.space.square:
        doubts.append(
            "The nets cannot hold the equation as closely as the noise calls for, so bands may "
            "be too wide. Use a larger net."
        )
    return doubts


def representation_doubts(fit: Fit) -> list[str]:
    """Whether the answer still depends on the net or the mesh, or on where the descent ended."""
    doubts = []
    widened = f" Bands are widened {fit.widening:.2g} times for it." * (fit.widening > 1)
    if fit.space.square and fit.limited:
        doubts.append(
            f"The finest affordable mesh ({fit.space}) still moves the answer.{widened} The "
            "solution may have a jump or a thin layer: smooth it, or shorten the time span."
        )
    elif widened:
        doubts.append(
            "The net's own error moves the answer, and neither a wider net nor another tolerance "
            f"removed that.{widened} Use a larger net and more collocation points."
        )
    if fit.state.slack or fit.stop == "stuck":
        doubts.append(
            "The equations could not be solved exactly near the fit, so it may be off its minimum. "
            "Smooth any jump in the state, as with tanh for sign, and guard roots and logarithms."
        )
    return doubts


def slip_doubts(space: Space, state: State) -> list[str]:
    """Whether the nets break an equation between its collocation points, enough to matter."""
    least = MET / 5 if space.noisy else 2 * MET
    missed = [f"{n} ({miss:.1%})" for n, miss in slips(space, state).items() if miss > least]
    if not missed:
        return []
    return [
        f"Between the collocation points the fit misses {', '.join(missed)} far more than at "
        "them, so its small misfit misleads. Add collocation points; the equation may be wrong."
    ]


def _precision_doubts(space: Space, state: State) -> list[str]:
    """Whether rounding blurs coordinates or values that vary little about a large offset."""
    columns = list(space.points.T)
    columns += [
        np.ravel(space.joint.data.bcs[block.condition].values)
        for block in space.blocks
        if block.measured and block.size > 2
    ]
    offset = max([float(abs(c).max() / np.ptp(c)) for c in columns if np.ptp(c) > 0], default=0)
    noise = noise_levels(space, state)
    relative = [
        noise[b.name] / size for b, size in zip(space.blocks, state.sizes) if b.name in noise
    ]
    if space.epsilon * offset <= max(3e-6, 0.01 * min(relative, default=0)):
        return []
    return [
        f"Coordinates or values are {offset:.0e} times as large as their range, and rounding "
        "blurs them. float64 is needed: call dde.config.set_default_float('float64') first, or "
        "subtract the offset."
    ]


def _undetermined(space: Space, state: State) -> list[str]:
    """Parameters that keep their prior's width, or widen when s is given a wider prior."""
    prior, layout = state.prior, space.layout
    if not len(prior.scalars):
        return []

    def variances(widening: float) -> Array:
        amplitudes = prior.amplitudes.copy()
        for correction in space.joint.corrections:
            amplitudes[np.unique(prior.group[layout.span(correction.name)])] *= widening
        wider, z = prior.with_amplitudes(amplitudes, state.z)
        linear = Objective(space, replace(state, prior=wider)).linearise(z)
        return linear.covariance(prior.scalars).diagonal()

    now = variances(1.0)
    loose = now > 0.8
    if space.joint.corrections:
        wider = variances(30.0)
        loose |= (wider > 25 * now) | (wider > 0.8)
    flagged = np.zeros(layout.size, bool)
    flagged[prior.scalars] = loose
    return [name for name in space.joint.parameters if flagged[layout.span(name)].any()]
