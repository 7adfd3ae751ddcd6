"""The measurements that stand far out from a fit, and from their neighbours."""

import numpy as np

from ..estimation.result import Fit, default_tolerance
from ..problem.likelihoods import Robust
from .common import discounted, gross_outliers, isolated, standing_out


def outliers(fit: Fit) -> dict[str, list[int]]:
    """By block, the rows of the user's arrays that are discounted, or should be."""
    space, sigma, found = fit.space, fit.state.sigma(fit.space.blocks), {}
    given = [[i] for i, block in enumerate(space.blocks) if block.noisy and not block.estimated]
    for pool in (*space.pools, *given):
        blocks = [space.blocks[index] for index in pool]
        rows = np.r_[tuple(block.rows for block in blocks)]
        if isinstance(blocks[0].likelihood, Robust):
            far = discounted(fit.residuals[rows] / sigma[rows])
        else:
            far = standing_out(
                fit.standardised[rows], len(fit.state.prior.scalars), len(space.pools) + len(given)
            )
        for index, outlying in zip(pool, np.split(far, np.cumsum([b.size for b in blocks]))):
            block = space.blocks[index]
            if outlying.any() and not isinstance(block.likelihood, Robust):
                visible = (
                    abs(fit.residuals[block.rows])
                    > 100 * default_tolerance(space) * fit.state.sizes[index]
                )
                outlying = outlying & visible & isolated(block.points, fit.standardised[block.rows])
            if outlying.any() and block.errors.rows is not None:
                found[block.name] = block.errors.rows[outlying].tolist()
    return found


def outlier_doubts(fit: Fit) -> list[str]:
    """Whether some have their full weight."""
    robust = {block.name for block in fit.space.blocks if isinstance(block.likelihood, Robust)}
    return gross_outliers({n: rows for n, rows in outliers(fit).items() if n not in robust})
