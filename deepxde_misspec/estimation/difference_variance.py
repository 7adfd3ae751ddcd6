"""The scatter that measurements show among their own neighbours, whatever the model."""

from collections.abc import Sequence

import numpy as np

from ..linalg.arrays import Array, rms

LEAST_SPARE = 4.0  # degrees of freedom. This scatter stands in for those that a fit lacks of them.


def difference_variances(
    points: Array, values: Array, degrees: Sequence[int]
) -> list[tuple[float, float]]:
    """What polynomials through its neighbours leave of each measurement in 1-D.

    Gives the RMS and its degrees of freedom for each degree. Signal adds to it, so it bounds the
    noise from above.
    """
    if points.shape[1] > 1 or len(values) < 6:
        return []
    order = np.argsort(points[:, 0], kind="stable")
    t, y = points[order, 0].astype(np.float64), values[order]
    found = []
    for degree in degrees:
        times, values = (np.lib.stride_tricks.sliding_window_view(a, degree + 2) for a in (t, y))
        times = (times - times[:, :1]) / np.maximum(np.ptp(times, axis=1), 1e-300)[:, None]
        contrasts = np.linalg.svd(times[:, None] ** np.arange(degree + 1)[:, None])[2][:, -1]
        # Neighbouring contrasts share their values, and so count for less.
        found.append((rms(np.sum(contrasts * values, axis=1)), len(times) / (1.5 + degree / 2)))
    return found
