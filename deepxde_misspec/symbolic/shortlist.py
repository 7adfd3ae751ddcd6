"""Choose the few fits that are worth a refit through the equation."""

from collections.abc import Sequence

import numpy as np

from .fitting import Fit, amplitudes

# A formula that only adds terms to a better one is a hedge against an error in the draws.
# Without a limit such hedges would fill the list.
_HEDGES = 2
# How many nats the most readable way to write a formula may cost over the shortest.
_SLACK = 2.0


def shortlist(ranked: Sequence[Fit], count: int) -> list[Fit]:
    """At most `count` distinct fits out of `ranked`; both are in order of score."""
    chosen: list[Fit] = []
    hedges = 0
    for found in ranked:
        if len(chosen) == count:
            break
        hedge = any(other.formula.terms < found.formula.terms for other in chosen)
        if (hedge and hedges == _HEDGES) or not _is_new(found, chosen):
            continue
        chosen.append(_plainest(found, ranked))
        hedges += hedge
    if not chosen:
        return chosen

    # The draws may overstate or understate what the data can tell, so the last places go to the
    # best fit with each number of constants, up to one more than the leader has.
    sizes = range(1, len(chosen[0].formula.constants) + 2)
    missing = set(sizes) - {len(found.formula.constants) for found in chosen}
    extra: list[Fit] = []
    for found in ranked:
        size = len(found.formula.constants)
        if size in missing and len(extra) < count // 4 and _is_new(found, chosen):
            missing.remove(size)
            extra.append(_plainest(found, ranked))
    return sorted(chosen[: count - len(extra)] + extra, key=lambda found: found.score)


def _plainest(found: Fit, ranked: Sequence[Fit]) -> Fit:
    """The way to write this fit in which most constants are amplitudes, and so easy to read."""
    near = (other for other in ranked if other.score <= found.score + _SLACK)
    twins = [other for other in near if _same_family(found, other) and other.identifiable]
    return max([found, *twins], key=lambda twin: len(amplitudes(twin.formula)))


def _is_new(found: Fit, chosen: Sequence[Fit]) -> bool:
    return found.identifiable and not any(_same_family(found, other) for other in chosen)


def _same_family(first: Fit, second: Fit) -> bool:
    """Whether two fits are one formula written two ways, as a*u + b*u**2 and a*u*(b + u) are."""
    if len(first.formula.constants) != len(second.formula.constants):
        return False
    return bool(np.sum((first.residual - second.residual) ** 2) < 1e-4 * first.chi2 + 1e-8)
