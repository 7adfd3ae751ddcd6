"""Tests of residuals, and their warnings, that are the same for every solver."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._messages import Doubt
from ..linalg.arrays import Array, extent
from ..problem.likelihoods import TAILS
from ..warnings import BoundWarning, DependentErrorsWarning, IdentifiabilityWarning, OutlierWarning

NOT_FOLLOWED = "The model does not follow these data"
OUT_OF_TIME = "The fit ran out of time, and this is its best so far. Raise `time_limit`."
NOT_DETERMINED = "The data do not determine"
UNSEEN = "The measurements hardly depend on it. Fix it, give it a prior, or add data."
ABSORBED = (
    "A free discrepancy can absorb any parameter of the equation that it corrects. Use "
    "Discrepancy(orthogonal=True), fix the parameter, give it a prior, narrow the discrepancy's "
    "`inputs`, or add data."
)
_GROSS = 5.0  # times the scatter of the other points
_CHANCE = 1e-3  # that normal noise has a point named, among all of a fit
_DISCOUNTED = 0.25  # the weight, against a point on the curve, below which one is listed
_SHOWN = 10  # rows or sets, so that a warning stays short
# Independent errors leave themselves this little probability in about one record of fifty.
_UNLIKELY = 0.07
# How much wider an interval must become: if they are so unlikely, and if they are merely in doubt.
_WIDER, _FAR_WIDER = 1.5, 3.0


def dependent_errors(independent: float, ratio: float) -> list[str]:
    """For the probability of independent errors, and how much wider any other makes an interval."""
    if ratio < (_WIDER if independent < _UNLIKELY else _FAR_WIDER):
        return []
    text = (
        f"The errors may not be independent (probability {1 - independent:.2f}). If "
        f"so, intervals should be up to {ratio:.2g} times as wide. Pass noise='auto', which allows "
        "for correlated errors and for process noise; or the equation may be wrong (run `check`)."
    )
    return [Doubt.of(DependentErrorsWarning, text)]


def on_a_bound(name: str, side: str, limit: float) -> str:
    return Doubt.of(
        BoundWarning,
        f"The parameter {name!r} sits on its {side} bound, {limit:g}, and the data would take it "
        "further. The other estimates and all bands hold only if that bound is right. If it is "
        "not, widen it.",
    )


def gross_outliers(found: dict[str, list[int]]) -> list[str]:
    """For the rows of each set of measurements that stand out, and have their full weight."""
    named = [
        f"rows {', '.join(map(str, rows[:_SHOWN]))}{' and more' * (len(rows) > _SHOWN)} of {name}"
        for name, rows in found.items()
    ]
    text = (
        f"Some measurements are gross outliers, and pull the fit: {'; '.join(named[:_SHOWN])}. "
        "Check them and mask them, or pass noise=Noise('robust')."
    )
    return [Doubt.of(OutlierWarning, text)] * bool(named)


def discounted(r: Array) -> Array:
    """A mask of the standardised errors that robust noise gives little weight."""
    return TAILS / (TAILS + r**2) < _DISCOUNTED


def standing_out(r: Array, unknowns: int, sets: int) -> Array:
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
        & (2 * count * sets * special.stdtr(spare, -ratios) < _CHANCE)
    )
    far[order[rest[gross].min(initial=count) :]] = True
    return far


def isolated(points: Array, r: Array) -> Array:
    """Whether each residual is its own. One that its neighbours share is the model's."""
    middle, half = extent(points)
    scaled = (points - middle) / half
    nearest = KDTree(scaled).query(scaled, list(range(1, min(5, len(r)) + 1)))[1]
    # A misfit that is smooth, and largest at an end of the record, is shared by three or more.
    shares = (r[nearest[:, 1:4]].T / np.where(r == 0, 1.0, r)).T
    smooth = (shares > 0).all(axis=1) & (shares.mean(axis=1) > 0.15)
    if (
        points.shape[1] == 1
        and len(r) > 5
        and r @ r[nearest[:, 1]] > 0.5 * (r @ r - abs(r).max() ** 2)
    ):
        # The residuals follow a curve, and a steep end of it shows in its neighbours' trend.
        smooth |= 2 * shares[:, 0] - shares[:, 1] > 0.4
    return (abs(r - np.median(r[nearest], axis=1)) > 0.75 * abs(r)) & ~smooth


def undetermined(unseen: list[str], cause: str, tied: list[str], unbounded: list[str]) -> list[str]:
    """For parameters that keep their prior, that act only together, and that may be infinite."""
    doubts = [
        Doubt.of(
            IdentifiabilityWarning,
            f"{NOT_DETERMINED} the parameter {name}: its value comes from the priors. {cause}",
        )
        for name in unseen
    ]
    if tied:
        doubts.append(
            Doubt.of(
                IdentifiabilityWarning,
                f"{NOT_DETERMINED} the parameters {', '.join(tied)} apart, only in combination, "
                "so their values and bands mean little. Fix one of them, or fit the combination "
                "as one.",
            )
        )
    doubts += [
        Doubt.of(
            IdentifiabilityWarning,
            f"{NOT_DETERMINED} how large {name} is: its effect vanishes as it grows, and the "
            "data allow that. Its band is too narrow above. Fit its reciprocal, or give it an "
            "upper bound.",
        )
        for name in unbounded
    ]
    return doubts
