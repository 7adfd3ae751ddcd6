"""The measurements that stand far out from a fit, and from their neighbours."""

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from .._messages import Doubt
from ..backend.blocks import Block
from ..estimation.result import Fit, default_tolerance
from ..linalg.arrays import Array, extent
from ..problem.likelihoods import TAILS, Robust
from ..warnings import OutlierWarning

_GROSS = 5.0  # times the scatter of the other points
_CHANCE = 1e-3  # that normal noise has a point named, among all of a fit
_DISCOUNTED = 0.25  # the weight, against a point on the curve, below which one is listed
_SHOWN = 10


def outliers(fit: Fit) -> dict[str, list[int]]:
    """By block, the rows of the user's arrays that are discounted, or should be."""
    space, sigma, found = fit.space, fit.state.sigma(fit.space.blocks), {}
    given = [[i] for i, block in enumerate(space.blocks) if block.noisy and not block.estimated]
    for pool in (*space.pools, *given):
        blocks = [space.blocks[index] for index in pool]
        rows = np.r_[tuple(block.rows for block in blocks)]
        if isinstance(blocks[0].likelihood, Robust):
            far = TAILS / (TAILS + (fit.residuals[rows] / sigma[rows]) ** 2) < _DISCOUNTED
        else:
            far = _standing_out(
                fit.standardised[rows], len(fit.state.prior.scalars), len(space.pools) + len(given)
            )
        for index, own in zip(pool, np.split(far, np.cumsum([b.size for b in blocks]))):
            block = space.blocks[index]
            if own.any() and not isinstance(block.likelihood, Robust):
                visible = (
                    abs(fit.residuals[block.rows])
                    > 100 * default_tolerance(space) * fit.state.sizes[index]
                )
                own = own & visible & _isolated(block, fit.standardised[block.rows])
            if own.any() and block.errors.rows is not None:
                found[block.name] = block.errors.rows[own].tolist()
    return found


def outlier_doubts(fit: Fit) -> list[str]:
    """Whether some have their full weight."""
    robust = {block.name for block in fit.space.blocks if isinstance(block.likelihood, Robust)}
    named = [
        f"rows {', '.join(map(str, rows[:_SHOWN]))}{' and more' * (len(rows) > _SHOWN)} of {name}"
        for name, rows in outliers(fit).items()
        if name not in robust
    ]
    if not named:
        return []
    return [
        Doubt.of(
            OutlierWarning,
            f"Some measurements are gross outliers, and pull the fit: {'; '.join(named[:_SHOWN])}. "
            "Check them and mask them, or pass noise=Noise('robust').",
        )
    ]


def _standing_out(r: Array, unknowns: int, sets: int) -> Array:
    """A mask of the most residuals, up to a fifth, whose least is gross beside all the rest."""
    order, count = np.argsort(abs(r)), len(r)
    sizes, far = abs(r)[order], np.zeros(count, bool)
    rest = np.arange(max(int(np.ceil(0.8 * count)), 5), count)
    spare = np.maximum(rest - min(unknowns, count // 3), 1)
    with np.errstate(all="ignore"):
        ratios = sizes[rest] / np.sqrt(np.cumsum(sizes**2)[rest - 1] / spare)
    gross = (
        (ratios > _GROSS)
        & (sizes[rest] > 1.5)
        & (2 * count * sets * stats.t.sf(ratios, spare) < _CHANCE)
    )
    far[order[rest[gross].min(initial=count) :]] = True
    return far


def _isolated(block: Block, r: Array) -> Array:
    """Whether each residual is its own. One that its neighbours share is the model's."""
    middle, half = extent(block.points)
    scaled = (block.points - middle) / half
    nearest = KDTree(scaled).query(scaled, list(range(1, min(5, len(r)) + 1)))[1]
    # A misfit that is smooth, and largest at an end of the record, is shared by three or more.
    shares = (r[nearest[:, 1:4]].T / np.where(r == 0, 1.0, r)).T
    smooth = (shares > 0).all(axis=1) & (shares.mean(axis=1) > 0.15)
    if (
        block.points.shape[1] == 1
        and len(r) > 5
        and r @ r[nearest[:, 1]] > 0.5 * (r @ r - abs(r).max() ** 2)
    ):
        # The residuals follow a curve, and a steep end of it shows in its neighbours' trend.
        smooth |= 2 * shares[:, 0] - shares[:, 1] > 0.4
    return (abs(r - np.median(r[nearest], axis=1)) > 0.75 * abs(r)) & ~smooth
