"""Choose fits that are distinct formulas, each in its most readable form."""

from collections.abc import Sequence

import numpy as np

from .fitting import FormulaFit, amplitudes

# How many nats the most readable way to write a formula may cost over the shortest.
_SLACK = 2.0


def shortlist(ranked: Sequence[FormulaFit], count: int) -> list[FormulaFit]:
    """At most `count` distinct fits out of `ranked`; both are in order of score."""
    chosen: list[FormulaFit] = []
    for found in ranked:
        if len(chosen) < count and _is_new(found, chosen):
            chosen.append(_plainest(found, ranked))
    return sorted(chosen, key=lambda found: found.score)


def _plainest(found: FormulaFit, ranked: Sequence[FormulaFit]) -> FormulaFit:
    """The way to write this fit in which most constants are amplitudes, and so easy to read."""
    near = (other for other in ranked if other.score <= found.score + _SLACK)
    twins = [other for other in near if same_family(found, other) and other.identifiable]
    return max([found, *twins], key=lambda twin: len(amplitudes(twin.formula)))


def _is_new(found: FormulaFit, chosen: Sequence[FormulaFit]) -> bool:
    return found.identifiable and not any(same_family(found, other) for other in chosen)


def same_family(first: FormulaFit, second: FormulaFit) -> bool:
    """Whether two fits are one formula written two ways, as a*u + b*u**2 and a*u*(b + u) are."""
    if len(first.formula.constants) != len(second.formula.constants):
        return False
    if abs(first.chi2 - second.chi2) > 0.03 * first.chi2 + 1e-4:
        return False
    return bool(np.sum((first.residual - second.residual) ** 2) < 1e-4 * first.chi2 + 1e-8)
