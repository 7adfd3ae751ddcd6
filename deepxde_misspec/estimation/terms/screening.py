"""Weigh many candidates for a missing term at once, in the problem linearised about one state.

A candidate is a place, which is one equation or two that share the term, and a family of functions
of a few inputs. A family Φβ with β ~ N(0, α² I) has a Bayes factor in closed form. It is averaged
over the size α.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp, softmax

from ..._deadline import out_of_time
from ...linalg.arrays import Array
from ...linalg.sines import process_features
from ...problem.forms import Target
from ..summary import Location

log = logging.getLogger(__name__)
F = TypeVar("F")

FITS = 3  # of a term whose place is sought
# Sizes of a term, as signal-to-noise ratios of its most visible mode.
SIZES = np.logspace(0.5, 12.5, 13)
_LARGE = 6  # equations, beyond which only the plainer families are tried
_SHARED = 0.3  # the prior probability that a term stands in two equations
_CONSERVING = 10.0  # the prior odds for a term that keeps what the system as written conserves
_OF_COORDINATES = 0.3  # the prior probability of a term in those, if they are among the inputs


@dataclass(frozen=True)
class Place:
    targets: tuple[Target, ...]
    factors: tuple[float, ...] = (1.0,)

    @property
    def equations(self) -> tuple[int, ...]:
        return tuple(index for kind, index in self.targets if kind == "equation")


@dataclass(frozen=True)
class Candidate:
    place: Place
    inputs: tuple[int, ...]
    log_prior: float
    modes: Array  # orthonormal columns, in the space of `Screening.observed`
    strengths: Array  # their squares, against the first


@dataclass(frozen=True)
class Verdict:
    """What one screening says."""

    place: Place
    inputs: tuple[int, ...]
    location: Location


def places_among(equations: Sequence[int], sums: Array) -> dict[Place, float]:
    """Each of these equations and each pair of them, with its prior probability.

    The system as written conserves each row of `sums`.
    """
    found, pairs = dict[Place, float](), list(itertools.combinations(equations, 2))
    for index in equations:
        keeps = len(sums) and not sums[:, index].any()
        share = (1 - _SHARED * bool(pairs)) / len(equations)
        found[Place((("equation", index),))] = share * (_CONSERVING if keeps else 1.0)
    for i, j in pairs:
        one, other = sums[:, i], sums[:, j]
        ratio = float(one @ other / (other @ other)) if other.any() else 0.0
        keeps = bool(ratio) and np.allclose(one, ratio * other, atol=1e-6 * abs(one).max())
        place = Place(
            (("equation", i), ("equation", j)), (-1.0, float(f"{ratio:.6g}") if keeps else 1.0)
        )
        found[place] = _SHARED / len(pairs) * (_CONSERVING if keeps else 1.0)
    return {place: odds / sum(found.values()) for place, odds in found.items()}


def cancelling(table: Array) -> Array:
    """Rows of weights under which the columns always cancel. Each has an equation's rate."""
    table, count = np.nan_to_num(table, posinf=0, neginf=0), table.shape[1]
    norms = np.linalg.norm(table, axis=0)
    # An equation that has no such terms at all conserves its own state, which says nothing.
    strengths, axes = np.linalg.svd(table[:, norms > 0] / norms[norms > 0], full_matrices=False)[1:]
    null, sums = axes[strengths < 1e-9], np.zeros((int(np.sum(strengths < 1e-9)), count))
    sums[:, norms > 0] = np.where(abs(null) > 1e-7, null, 0.0) / norms[norms > 0]
    return sums


class Screening:
    """`observed` is what is left of the residuals with the nuisance parameters projected out."""

    def __init__(
        self,
        table: Array,
        targets: Sequence[Target],
        visible: Callable[[Array], Array],
        left: Array,
        places: dict[Place, float],
        coordinates: Sequence[int] = (),
    ) -> None:
        """`table` has the inputs along the solution, of which some are `coordinates`.

        `left` are the projected residuals. `visible(curves)` gives what each curve along the
        solution would add to them, in one target after another.
        """
        families = list(_families(table, coordinates, len(targets) > _LARGE))
        basis = _span(np.hstack([features for *_, features in families]))
        columns = {
            t: slice(i * basis.shape[1], (i + 1) * basis.shape[1]) for i, t in enumerate(targets)
        }
        self.axes, by_target = _reduced(visible(basis), columns)
        self.observed, self.total = left @ self.axes, float(left @ left)
        self._first = next(iter(places))
        reduced = [basis.T @ features for *_, features in families]
        self.candidates: list[Candidate] = []
        for place, chance in places.items():
            if set(place.targets) <= set(targets) and not (self.candidates and out_of_time()):
                seen = sum(f * by_target[t] for t, f in zip(place.targets, place.factors))
                # In a large system, a shared term of two inputs is tried only as their product.
                plain = len(place.targets) > 1 and len(targets) > 4
                for (labels, share, _), features in zip(families, reduced):
                    if not (plain and len(labels) > 1 and features.shape[1] > 1):
                        self._add(place, labels, np.log(chance * share), seen @ features)

    def _add(self, place: Place, inputs: tuple[int, ...], log_prior: float, seen: Array) -> None:
        if seen.any() and np.isfinite(seen).all():
            if seen.shape[1] == 1:
                modes, strengths = seen / np.linalg.norm(seen), np.ones(1)
            else:
                modes, strengths, _ = np.linalg.svd(seen, full_matrices=False)
            kept = strengths > 1e-7 * strengths[0]
            ratios = (strengths[kept] / strengths[0]) ** 2
            self.candidates.append(Candidate(place, inputs, log_prior, modes[:, kept], ratios))

    def log_odds(self, spare: float) -> Array:
        """Of each candidate against no term. `spare` is as for `log_factors`."""
        scores, total = self.observed[None], np.array([self.total])
        return np.array(
            [
                candidate.log_prior + log_factors(candidate, scores, total, spare, SIZES)[0]
                for candidate in self.candidates
            ]
        )

    def verdict(self, spare: float, names: Sequence[str]) -> Verdict:
        """`names` are those of the inputs."""
        if not self.candidates:
            return Verdict(self._first, (), Location({self._first.equations: 1.0}, {}))
        odds = self.log_odds(spare)
        by_place = summed(self.candidates, odds, lambda candidate: candidate.place)
        place, total = next(iter(by_place)), np.logaddexp(0.0, logsumexp(odds))
        by_inputs = summed(self.candidates, odds, lambda c: c.inputs if c.place == place else None)
        sets = {
            key: np.exp(odds_of - by_place[place])
            for key, odds_of in by_inputs.items()
            if key is not None
        }
        chances = [sum(p for key, p in sets.items() if i in key) for i in range(len(names))]
        equations = {p.equations: odds_of - total for p, odds_of in by_place.items()} | {(): -total}
        location = Location(
            {
                k: float(np.exp(log_share))
                for k, log_share in sorted(equations.items(), key=lambda i: -i[1])
            },
            dict(sorted(zip(names, map(float, chances)), key=lambda i: -i[1])),
        )
        return Verdict(place, next((key for key in sets if key), ()), location)


def located(
    verdict: Verdict,
    fitted: Callable[[Verdict], F],
    screened: Callable[[F], Verdict],
    cost: Callable[[F], float],
    names: Sequence[str],
    fits: int,
) -> tuple[F, Location]:
    """Fit the best candidate and screen all again about that fit, until the best stays the best."""
    found: dict[Any, tuple[F, Verdict]] = {}
    while (key := (verdict.place, verdict.inputs)) not in found and len(found) < fits:
        log.info("trying a term in %s of the inputs %s", verdict.place.targets, verdict.inputs)
        try:
            fit = fitted(verdict)
        except FloatingPointError:
            if not found:
                raise
            break
        if fits > 1 and not out_of_time():
            with suppress(FloatingPointError):
                verdict = screened(fit)
        found[key] = fit, verdict
    # Where the screenings disagree, the evidence of the whole fits decides.
    costs = {key: cost(fit) for key, (fit, _) in found.items()}
    stable = [
        k
        for k, (_, v) in found.items()
        if (v.place, v.inputs) == k and costs[k] < min(costs.values()) + 10
    ]
    fit, verdict = found[best := min(stable or costs, key=costs.__getitem__)]
    if verdict.place == best[0]:
        return fit, verdict.location
    chances = dict.fromkeys((k[0].equations for k in sorted(costs, key=costs.__getitem__)), 0.0)
    for key, chance in zip(costs, softmax(-np.array(list(costs.values())))):
        chances[key[0].equations] += float(chance)
    return fit, Location(chances, {names[i]: 1.0 for i in best[1]})


def log_factors(
    candidate: Candidate, scores: Array, total: Array, spare: float, sizes: Array
) -> Array:
    """The log Bayes factor for each row of scores, whose residuals have this sum of squares.

    If the noise was estimated, with `spare` degrees of freedom, it is integrated out. What counts
    then is the share that is explained.
    """
    count = max(int(np.sum(candidate.strengths * sizes[-1] > 0.01)), 1)
    ratios = sizes * candidate.strengths[:count, None]
    gain = (scores @ candidate.modes[:, :count]) ** 2 @ (ratios / (1 + ratios))
    if spare:
        gain = -spare * np.log(np.maximum(1 - gain / total[:, None], 1e-14))
    each = (gain - np.log1p(ratios).sum(axis=0)) / 2
    most = each.max(axis=1)
    return most + np.log(np.mean(np.exp(each - most[:, None]), axis=1))


def summed(candidates: list[Candidate], log_odds: Array, key: Any) -> dict[Any, float]:
    """The log odds of each value of `key(candidate)`, the greatest first."""
    groups: dict[Any, list[float]] = {}
    for candidate, odds in zip(candidates, log_odds):
        groups.setdefault(key(candidate), []).append(odds)
    found = {name: float(logsumexp(members)) for name, members in groups.items()}
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def _families(
    table: Array, coordinates: Sequence[int], plain: bool
) -> Iterator[tuple[tuple[int, ...], float, Array]]:
    """The inputs of each, its prior probability, and its features.

    If they are to be `plain`, a term of two states is only their product.
    """
    states = [i for i in range(table.shape[1]) if i not in coordinates and np.ptp(table[:, i])]
    pairs, share = list(itertools.combinations(states, 2)), 1 - _OF_COORDINATES * bool(coordinates)
    for length in (1.0, 0.3, 0.1) if coordinates else ():
        yield (
            tuple(coordinates),
            _OF_COORDINATES / 3,
            process_features(table[:, coordinates], length),
        )
    yield (), 0.05 * share, np.ones((len(table), 1))
    one = share * (0.55 if pairs else 0.95) / max(len(states), 1)
    for index in states:
        column = table[:, [index]]
        yield from (
            ((index,), part * one, feature) for part, feature in ((0.25, column), (0.15, column**2))
        )
        yield from (((index,), 0.3 * one, process_features(column, n)) for n in (1.0, 0.25))
    for pair in pairs:
        two = share * (0.3 if len(states) > 2 else 0.4) / len(pairs)
        yield pair, (1.0 if plain else 0.4) * two, table[:, pair].prod(axis=1, keepdims=True)
        if not plain:
            yield pair, 0.6 * two, process_features(table[:, pair], 1.4)
    if len(states) > 2 and not plain:
        yield tuple(states), 0.1 * share, process_features(table[:, states], 1.4)


def _span(features: Array) -> Array:
    """Orthonormal columns that span these. Along one solution they are far fewer."""
    norms = np.linalg.norm(features, axis=0)
    unit = features[:, norms > 0] / norms[norms > 0]
    if len(unit) < 2 * unit.shape[1]:
        axes, strengths, _ = np.linalg.svd(unit, full_matrices=False)
        return axes[:, strengths > 1e-6 * strengths[0]]
    spectrum, mixtures = np.linalg.eigh(unit.T @ unit)
    return np.linalg.qr(unit @ mixtures[:, spectrum > 1e-12 * spectrum[-1]])[0]


def _reduced(visible: Array, columns: dict[Target, slice]) -> tuple[Array, dict[Target, Array]]:
    """Orthonormal axes for all that the data can see, strongest first, and each target's part."""
    scales = np.ones(visible.shape[1])
    for of_input in columns.values():
        scales[of_input] = np.linalg.norm(visible[:, of_input]) or 1.0
    active = np.flatnonzero(np.einsum("ij,ij->i", visible / scales, visible / scales) > 1e-20)
    part, strengths, _ = np.linalg.svd(visible[active] / scales, full_matrices=False)
    axes = np.zeros((len(visible), int(np.sum(strengths > 1e-8 * strengths.max(initial=0)))))
    axes[active] = part[:, : axes.shape[1]]
    seen = axes[active].T @ visible[active]
    return axes, {target: seen[:, column] for target, column in columns.items()}
