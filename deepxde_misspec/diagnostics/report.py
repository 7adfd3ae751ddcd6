"""What a fit tells its user: why it stopped, what misfit is left, and what not to trust."""

from ..discretization.base import Space
from ..estimation.network.off_points import slips
from ..estimation.objective import State
from ..estimation.residual_tests import unfollowed, unmet
from ..estimation.result import MET, Fit, FitReport, misfits, noise_levels, number, parameter_values
from .identifiability import undetermined_doubts
from .outliers import outlier_doubts, outliers
from .statement import setup_doubts

NOT_FOLLOWED = "The model does not follow these data"
_REASONS = {
    "tolerance": "every term is met to the tolerance",
    "settled": "neither the fit nor its scales change any more",
    "stalled": "the misfit no longer falls",
    "stuck": "no step that it could find lowers the misfit",
    "steps": "it reached `max_steps`",
}


def report(fit: Fit) -> FitReport:
    """Describe a fit."""
    space, state, r = fit.space, fit.state, fit.residuals
    names = [block.name for block in space.blocks if not block.smooths]
    doubts = setup_doubts(space, state)
    if not fit.converged:
        doubts.append(f"The fit did not converge in {fit.steps} steps. Raise `max_steps`.")
    doubts += misfit_doubts(fit) + representation_doubts(fit) + slip_doubts(space, state)
    doubts += outlier_doubts(fit) + undetermined_doubts(fit) + rival_doubts(fit)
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
        outliers(fit),
    )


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
            "equation may have a jump or a thin layer: smooth it, as with tanh for sign."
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


def rival_doubts(fit: Fit) -> list[str]:
    """The other minima that the search came upon."""
    values, shown = fit.state.values, []
    for rival in fit.rivals:
        values[fit.state.prior.scalars] = rival
        found = parameter_values(fit.space, values)
        shown.append(", ".join(f"{name} = {number(value, 4)}" for name, value in found.items()))
    if not shown:
        return []
    return [
        f"Another minimum fits the data about as well: {'; or '.join(shown)}. The bands hold for "
        "the reported one only. Choose between them with bounds or a prior, or measure more."
    ]
