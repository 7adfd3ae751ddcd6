"""Weigh many candidates for a missing term at once, in the problem linearised about one state.

A candidate is a place, which is one equation or two that share the term, and a family of functions
of a few inputs. A family Φβ with β ~ N(0, α² I) has a Bayes factor in closed form. It is averaged
over the size α.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...backend.expressions import Expressions
from ...discretization.base import Discretization, Run
from ...expression.evaluation import Leaves, program
from ...expression.graph import ZERO, is_opaque, rewritten
from ...linalg.arrays import Array
from ...linalg.sines import process_features
from ...problem.discrepancy import Inputs, Target
from ..objective import Objective, State

# Sizes of a term, as signal-to-noise ratios of its most visible mode.
SIZES = np.logspace(0.5, 12.5, 13)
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


def places_in(space: Discretization, values: Array, equations: Sequence[int]) -> dict[Place, float]:
    """Each of these equations of one run and each pair of them, with its prior probability."""
    sums = conserved_sums(space, values)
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


def conserved_sums(space: Any, values: Array) -> Array:
    """Rows of weights under which the equations' terms without a derivative always cancel."""
    count = space.joint.equation_count
    expressions: Expressions | None = space.expressions
    if count == 1 or expressions is None or is_opaque(expressions.written):
        return np.zeros((0, count))
    rates = rewritten(
        expressions.written, lambda n, _: ZERO if n.op == "jet" and any(n.data[1]) else None
    )
    rng, rest = np.random.default_rng(0), values[space.mesh.size :]
    x = space.collocation[rng.integers(len(space.collocation), size=4 * count + 8)]
    sizes = [abs(values[span]).max() or 1.0 for span in space.mesh.spans]
    states = sizes * rng.uniform(0.2, 1.0, (len(x), len(sizes)))
    # The parameters vary from point to point, so that only what holds for any of them is found.
    varied = np.where(rest == 0, 1.0, rest) * rng.uniform(0.5, 1.5, (len(x), len(rest)))
    logged = rng.uniform(0.5, 1.5, (len(x), expressions.readings.inputs))
    found = program(tuple(rates))(
        Leaves(x, lambda component, _: states[:, component], varied, logged)
    )
    table = np.nan_to_num(np.column_stack([np.broadcast_to(own, len(x)) for own in found]))
    norms = np.linalg.norm(table, axis=0)
    # An equation that has no such terms at all conserves its own state, which says nothing.
    strengths, axes = np.linalg.svd(table[:, norms > 0] / norms[norms > 0], full_matrices=False)[1:]
    null, sums = axes[strengths < 1e-9], np.zeros((int(np.sum(strengths < 1e-9)), count))
    sums[:, norms > 0] = np.where(abs(null) > 1e-7, null, 0.0) / norms[norms > 0]
    return sums


class Screening:
    """`observed` is what is left of the residuals once every unknown has made way for them."""

    def __init__(
        self,
        objective: Objective,
        state: State,
        inputs: dict[str, Inputs],
        places: dict[Place, float],
        coordinates: Sequence[int] = (),
        linear: Any = None,
    ) -> None:
        """`inputs` are those of each run that may lack the term, by the run's name.

        `coordinates` are the indices of those inputs that are coordinates.
        """
        self.objective, space, z = objective.expected(state.z), objective.space, state.z
        self.linear = linear or self.objective.linearise(z)
        targets = list(dict.fromkeys(target for place in places for target in place.targets))
        table, rows = _tabulated(
            [run for run in space.runs if run.name in inputs], inputs, targets, state.values
        )
        targets = [target for target in targets if target in rows]
        families = list(_families(table, coordinates))
        basis = _span(np.hstack([features for *_, features in families]))
        effects = np.zeros((space.size, len(targets) * basis.shape[1]))
        columns = {
            t: slice(i * basis.shape[1], (i + 1) * basis.shape[1]) for i, t in enumerate(targets)
        }
        for target, span in columns.items():
            effects[rows[target][0], span] = basis[rows[target][1]]
        visible = self._left_over(
            self.objective.whitened(effects), np.zeros((len(z), effects.shape[1]))
        )
        # The objective's anchor holds the slope of a determinant, which is no residual.
        left = self._left_over(self.objective.defect(z), z)
        self.axes, by_target = _reduced(visible, columns)
        self.observed, self.total = left @ self.axes, float(left @ left)
        reduced = [basis.T @ features for *_, features in families]
        self.candidates: list[Candidate] = []
        for place, chance in places.items():
            if set(place.targets) <= set(targets):
                seen = sum(f * by_target[t] for t, f in zip(place.targets, place.factors))
                # In a large system, a shared term of two inputs is tried only as their product.
                plain = len(place.targets) > 1 and len(targets) > 4
                for (own, share, _), features in zip(families, reduced):
                    if not (plain and len(own) > 1 and features.shape[1] > 1):
                        self._add(place, own, np.log(chance * share), seen @ features)

    def _left_over(self, r: Array, p: Array) -> Array:
        step, left = self.linear.move(r, p)
        return np.concatenate([left, p + step])

    def _add(self, place: Place, inputs: tuple[int, ...], log_prior: float, seen: Array) -> None:
        if seen.any() and np.isfinite(seen).all():
            modes, strengths, _ = np.linalg.svd(seen, full_matrices=False)
            kept = strengths > 1e-7 * strengths[0]
            ratios = (strengths[kept] / strengths[0]) ** 2
            self.candidates.append(Candidate(place, inputs, log_prior, modes[:, kept], ratios))

    def log_odds(self, spare: float) -> Array:
        """Of each candidate against no term. `spare` is as for `log_factors`."""
        scores, total = self.observed[None], np.array([self.total])
        return np.array(
            [
                own.log_prior + log_factors(own, scores, total, spare, SIZES)[0]
                for own in self.candidates
            ]
        )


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
    for candidate, own in zip(candidates, log_odds):
        groups.setdefault(key(candidate), []).append(own)
    found = {name: float(logsumexp(own)) for name, own in groups.items()}
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def spare_freedom(objective: Objective, linear: Any, blocks: slice = slice(None)) -> float:
    """The degrees of freedom behind these blocks' estimated noise; zero if any was given."""
    space = objective.space
    noisy = {index for index in range(len(space.blocks))[blocks] if space.blocks[index].noisy}
    own = [space.blocks[i] for pool in space.pools if noisy.intersection(pool) for i in pool]
    if not noisy or not all(space.blocks[index].estimated for index in noisy):
        return 0.0
    # A level that stays at its least was not estimated from these residuals.
    if any(level[0] <= b.likelihood.least_level for b, level in objective.shaped if b in own):
        return 0.0
    own += [block for block in space.blocks if block.forced]
    return max(sum(b.observed.sum() for b in own) - linear.leverage([b.rows for b in own]), 1.0)


def _tabulated(
    runs: list[Run], inputs: dict[str, Inputs], targets: list[Target], values: Array
) -> tuple[Array, dict[Target, Array]]:
    """The inputs at all points, and for each target its rows with their places in that table."""
    tables, found, count = [], dict[Target, list[Array]](), 0
    for run in runs:
        starts: dict[bytes, int] = {}
        for target in targets:
            for block in run.space.blocks_of(target):
                if (key := block.points.tobytes()) not in starts:
                    quantity = ("columns", inputs[run.name])
                    tables.append(run.space.evaluator(quantity, values[run.indices], block.points))
                    starts[key], count = count, count + block.size
                first = [[run.rows.start + block.rows.start], [starts[key]]]
                found.setdefault(target, []).append(np.arange(block.size) + np.array(first))
    return np.nan_to_num(np.vstack(tables)), {
        target: np.hstack(own) for target, own in found.items()
    }


def _families(
    table: Array, coordinates: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], float, Array]]:
    """The inputs of each, its prior probability, and its features."""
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
            ((index,), part * one, own) for part, own in ((0.25, column), (0.15, column**2))
        )
        yield from (((index,), 0.3 * one, process_features(column, n)) for n in (1.0, 0.25))
    for pair in pairs:
        two = share * (0.3 if len(states) > 2 else 0.4) / len(pairs)
        yield pair, 0.4 * two, table[:, pair].prod(axis=1, keepdims=True)
        yield pair, 0.6 * two, process_features(table[:, pair], 1.4)
    if len(states) > 2:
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
    for own in columns.values():
        scales[own] = np.linalg.norm(visible[:, own]) or 1.0
    active = np.flatnonzero(np.einsum("ij,ij->i", visible / scales, visible / scales) > 1e-20)
    part, strengths, _ = np.linalg.svd(visible[active] / scales, full_matrices=False)
    axes = np.zeros((len(visible), int(np.sum(strengths > 1e-8 * strengths.max(initial=0)))))
    axes[active] = part[:, : axes.shape[1]]
    seen = axes[active].T @ visible[active]
    return axes, {target: seen[:, own] for target, own in columns.items()}
