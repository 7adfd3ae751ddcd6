"""What should not be trusted of a forecast, whichever solver made it."""

import numpy as np

from .._messages import Doubt, kind_of
from ..linalg.arrays import Array
from ..warnings import ConvergenceWarning, ExtrapolationWarning

FREE_DRAWS = (
    "{:.0%} of the draws follow the free term, which stands for the chance that no law is right "
    "and does not extrapolate. `simulate(laws[0], ...)` gives the first law alone."
)
BEYOND_UNTIL = (
    "The forecast runs from the last measurement to `until`. For later times raise `until`; for "
    "earlier ones use the `predict` of the posterior."
)
NO_SOURCE = (
    "`until` needs an equation in time that is written with its source. Give `data` instead."
)
BEYOND_DATA = "Widen the geometry of the `data` that `simulate` is given."
SAME = 0.05  # two solutions are the same if their RMS difference is below this share of the range


def followed(doubts: list[str], remark: str) -> list[str]:
    return [Doubt.of(kind_of(doubt), f"{doubt} {remark}".rstrip()) for doubt in doubts]


def blind(name: str) -> str:
    return Doubt.of(
        ExtrapolationWarning,
        f"The discrepancy {name!r} depends on the coordinates alone, and this solution is not the "
        "measured one. The forecast is wrong unless what was missing is a fixed source. Fit again "
        "with the state among the `inputs`.",
    )


def extrapolates(departure: str) -> str:
    text = f"The solution takes the {departure}. The forecast extrapolates there; "
    text += "add data in that range."
    return Doubt.of(ExtrapolationWarning, text)


def tail_doubts(times: Array, u: Array, sizes: Array | float = 0.0) -> list[str]:
    """Whether the outermost tenth of the draws moves the mean by more than the others differ.

    What is small against the `sizes` that the outputs had in the record does not count.
    """
    if len(u) < 20:
        return []
    cut = len(u) // 20
    trimmed = np.sort(u, axis=0)[cut:-cut].mean(axis=0)
    low, middle, high = np.quantile(u, [0.25, 0.5, 0.75], axis=0)
    least = np.maximum(high - low, 0.05 * np.maximum(np.ptp(middle, axis=0), 0.1 * abs(middle)))
    least = np.maximum(least, 0.01 * sizes)
    if not (pulled := (abs(u.mean(axis=0) - trimmed) > least).any(axis=1)).any():
        return []
    text = (
        f"From {times[pulled].min():.4g} on, a few draws that run far off make the mean. Use the "
        "interval, or np.median of the `draws`; or rule such laws out with `accept`."
    )
    return [Doubt.of(ExtrapolationWarning, text)]


def failure_doubts(failures: list[float], solved: int) -> list[str]:
    if not failures:
        return []
    times = [time for time in failures if np.isfinite(time)]
    cause = f"They blow up, the first near {min(times):.4g}" if times else "They may blow up"
    effect = "are left out, so the band is too narrow" if solved else "one stands for them all"
    return [
        Doubt.of(
            ConvergenceWarning,
            f"{len(failures)} of {len(failures) + solved} draws could not be solved and {effect}. "
            f"{cause}; shorten the time span.",
        )
    ]
