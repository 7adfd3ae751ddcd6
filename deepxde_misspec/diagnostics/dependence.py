"""Whether errors that the user takes for independent seem not to be, in a way that matters."""

import numpy as np

from ..discretization.blocks import Block
from ..estimation.errors.models import INDEPENDENT, Mixture, is_open, weighed
from ..estimation.evidence import integrated
from ..estimation.objective import Objective
from ..estimation.result import Fit, default_tolerance
from ..linalg.arrays import Array, rms
from .common import dependent_errors


def seems_serial(fit: Fit, among: list[Block] | None = None) -> bool:
    """A first look, which spares most independent records the weighing."""
    if any(block.increments is not None for block in fit.space.blocks):
        return True
    products = count = 0.0
    for block, size in zip(fit.space.blocks, fit.state.sizes):
        if among is not None and all(block is not other for other in among):
            continue
        if block.noisy and rms(fit.residuals[block.rows]) > default_tolerance(fit.space) * size:
            r, (previous, gaps) = fit.standardised[block.rows], block.predecessors
            products += (r * r[previous])[np.isfinite(gaps)].sum() / np.mean(r**2)
            count += np.isfinite(gaps).sum()
    # Each parameter takes about one from the sum, in the mean.
    return count > 5 and products + len(fit.state.prior.scalars) > np.sqrt(count)


def dependence_doubts(fit: Fit) -> list[str]:
    if is_open(fit.space) or not (fit.converged and len(fit.state.prior.scalars)):
        return []
    if all(block.errors.stated for block in fit.space.blocks if block.noisy):
        return []
    if not fit.space.exact_likelihood or not seems_serial(fit):
        return []
    # Counts and outliers leave runs of large residuals that a normal process would misread.
    if Objective(fit.space, fit.state).shaped:
        return []
    mixture = weighed(fit.space, fit.state, everything=True)
    chances = mixture.probabilities
    if chances[INDEPENDENT] > 0.9:
        return []
    objective, scalars = Objective(fit.space, fit.state), fit.state.prior.scalars
    variances = objective.linearise(fit.state.z).covariance(scalars).diagonal()
    ratio = np.sqrt(mean_squares(mixture) / variances).max()
    return dependent_errors(chances[INDEPENDENT], ratio)


def mean_squares(mixture: Mixture) -> Array:
    """The mean square distance of each whitened parameter from the fit, over all error models."""
    total: Array = np.zeros(1)
    for model, count in mixture.allotted(12):
        found, z, scalars = (
            integrated(model.space, model.state),
            model.state.z,
            model.state.prior.scalars,
        )
        shift = found.linear.move_within(
            found.objective.defect(z), z, 0.0, found.objective.limits(z)
        )[0]
        total = total + count / 12 * (
            found.linear.covariance(scalars).diagonal() + shift[scalars] ** 2
        )
    return total
