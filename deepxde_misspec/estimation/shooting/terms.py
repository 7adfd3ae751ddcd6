"""The fit of a problem with free terms, each a sum of Gaussian processes on a basis.

The ranges of their inputs come from a path that follows the data. A process noise that shrinks
leads the weights in, and the priors are tuned by the evidence on the way.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._deadline import out_of_time
from ...expression.derivatives import partial_derivatives
from ...expression.graph import Node, ordered
from ...linalg.arrays import Array, rms
from ...linalg.sines import SMOOTHNESS
from ...problem.basis import first_pieces
from ...problem.magnitudes import magnitudes, time_scale
from ...problem.value import TIME, Basis, Problem, Term
from ..summary import INDEPENDENT
from ..terms.processes import (
    MOST_BESIDE_ERRORS,
    MOST_SINES,
    Tuning,
    deviations,
    is_affordable,
    resized,
)
from .bases import (
    bases_of,
    carried,
    features,
    objective_like,
    places_of,
    unbounded,
    with_bases,
)
from .descent import Minimum, OnStep, descend
from .error_models import error_models, likeliest
from .fit import ShootingFit
from .gaussian import Gaussian, linearised
from .objective import Errors, Objective
from .paths import Solution
from .residuals import lack_of_fit, misfit_share
from .starts import ROUGH, filterable, first_values, is_lost, shrinking_forces

NEAR = 0.3  # of the data's spread: a misfit below which a solution follows them
_ROUNDS, _STEPS = 14, 20  # of tuning, and of the descent in each
_MIXED_ROUNDS = 4  # beside random effects, where a descent costs ten times as much
_ENOUGH, _TUNED = 0.05, 0.1  # nats
_CLOSE = 1e-3  # of the data's spread. A basis would go on to follow a sensor's last flaws.
_FOUND = 0.01  # likewise, a misfit below which no other minimum is sought
_LONG = 500  # measured times, beyond which an open term of three inputs or more starts coarse
_OUTSIDE, _SHRUNK = 1.35, 0.4  # in half-widths of a box, beyond which it is laid anew


@dataclass(frozen=True)
class Trial:
    """A problem, and where a descent on it ended."""

    objective: Objective
    minimum: Minimum
    models: Sequence[Gaussian] = ()  # of the errors, if they have been weighed there

    @classmethod
    def of(cls, fit: ShootingFit) -> "Trial":
        return cls(fit.objective, fit.minimum, fit.models)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def values(self) -> Array:
        return self.minimum.point.values

    @property
    def cost(self) -> float:
        """Minus the log evidence under its own errors."""
        return linearised(self.objective, self.minimum.point, self.minimum.errors).cost

    def solution(self) -> Solution:
        return Solution(self.objective, self.minimum.point, self.minimum.errors.forcing, ROUGH)


def steered(problem: Problem, on_step: OnStep, start: Array | None = None) -> Trial | None:
    """A fit that stays near the data though the equations be wrong, under a process noise."""
    plain = Objective(filterable(problem), magnitudes(problem))
    guesses = (
        first_values(plain.problem, plain.sizes),
        first_values(plain.problem, magnitudes(plain.problem, False), False),
    )
    starts, found = [plain.transform.inverse(v) for v in (*guesses, start) if v is not None], []
    for errors in shrinking_forces(plain):
        minima = (descend(plain, z, errors, ROUGH, _STEPS, 0.3, on_step) for z in starts)
        if trials := [Trial(plain, minimum) for minimum in minima if minimum]:
            found.append(min(trials, key=lambda trial: trial.cost))
            starts = [found[-1].minimum.point.z]
        if len(found) > 1 and found[-1].cost > found[-2].cost:
            break
    return min(found, key=lambda fitted: fitted.cost, default=None)


def following(fit: ShootingFit, on_step: OnStep) -> Trial:
    """The fit itself if it is near its data, and else a `steered` one."""
    written = Trial(fit.objective, fit.minimum)
    settled = fit.minimum.errors.forcing or bases_of(fit.problem)
    if settled or misfit_share(fit.objective, fit.minimum) < NEAR:
        return written
    return steered(fit.problem, on_step, fit.point.values) or written


def first_basis(term: Term, index: int, guide: Solution, used: tuple[int, ...]) -> Basis:
    """For some of a term's inputs, over their range along a solution."""
    level, size, timed = 0.0, 1.0, _is_timed(guide.problem, index, used)
    if term.shares:
        residuals = [s.residual for s, share in zip(guide.problem.states, term.shares) if share]
        factors = [abs(share) for share in term.shares if share]
        size = min(
            size_of(residual, guide) / factor for residual, factor in zip(residuals, factors)
        )
    else:
        values = unbounded(term, guide(guide.problem.calls(index)))
        level = float(np.median(values))
        if term.source_of is not None and values.std():
            size = float(values.std())
        elif not np.isfinite(term.bounds).any():
            size = _size_beside(guide, index) or abs(level) or 1.0
    long = sum(len(np.unique(run.times)) for run in guide.problem.runs) > _LONG
    length, pieces = 0.7, first_pieces(used, 1, timed, coarse=long and term.auto and len(used) > 2)
    if timed:  # such a term varies as fast as the solution does
        span = max(run.end - run.start for run in guide.problem.runs)
        length = float(np.clip(2 * time_scale(guide.problem) / span, 0.02, 0.5))
    table = np.tile(np.log([size, length, SMOOTHNESS]), (len(pieces), 1))
    return Basis(tuple(pieces), guide.box(index), table, level, size)


def _is_timed(problem: Problem, index: int, used: tuple[int, ...]) -> bool:
    return bool(used) and all(call.args[i] == TIME for call in problem.calls(index) for i in used)


def size_of(residual: Node, guide: Solution) -> float:
    """That of the terms which are added up in it, along a solution."""
    terms, waiting = [], [residual]
    while waiting:
        node = waiting.pop()
        if node.op in ("add", "subtract", "negative"):
            waiting += node.args
        else:
            terms.append(node)
    return float(np.sqrt(np.sum(guide(terms) ** 2, axis=1).mean())) or 1.0


def _size_beside(guide: Solution, index: int) -> float:
    """The change of a called term that would rival the other terms of its equations."""
    calls, sizes = guide.problem.calls(index), []
    for state in guide.problem.states:
        if present := [call for call in calls if call in ordered([state.residual])]:
            slope = rms(guide([partial_derivatives([state.residual], present[:1])[0][0]]))
            sizes += [size_of(state.residual, guide) / slope] if slope else []
    return min(sizes, default=0.0)


class TermFitter:
    """Fits problems whose terms have their bases. `like` has the sizes of their parameters."""

    def __init__(self, like: Objective, max_steps: int, on_step: OnStep) -> None:
        self.like, self.on_step = like, on_step
        self.steps, self._max_steps = 0, max_steps

    def fit(self, problem: Problem, guide: Trial) -> Trial:
        """From the fit of the equations as written, or one that follows the data in their place."""
        values, found = carried(guide.problem, guide.values, problem), []
        plain = guide.objective is self.like and not guide.problem.forced
        if plain and misfit_share(self.like, guide.minimum) < NEAR:
            levels = guide.minimum.errors.independent
            found.append(self.settled(problem, values, levels))
        if not any(found) or _may_be_lost(found[0]):  # type: ignore[arg-type]
            found.append(None if out_of_time() and any(found) else self._led_in(problem, values))
        if not any(found):
            raise FloatingPointError("The equations have no finite solution with a free term.")
        return min(filter(None, found), key=lambda fitted: fitted.cost)

    def _led_in(self, problem: Problem, values: Array) -> Trial | None:
        plain, last = filterable(problem), None

        def further() -> bool:
            return bool(last and is_lost(last.objective, last.minimum.point.z, last.minimum.errors))

        for errors in shrinking_forces(objective_like(self.like, plain), further):
            if trial := self.settled(plain, values, errors, rounds=2):
                plain, values, last = trial.problem, trial.values, trial
        problem = with_bases(problem, bases_of(plain))
        return self.settled(problem, values, objective_like(self.like, problem).first_errors())

    def started(self, problem: Problem, values: Array, errors: Errors) -> Trial | None:
        """The first descent under some new bases."""
        return self.descended(problem, values, errors)

    def descended(
        self, problem: Problem, values: Array, errors: Errors, steps: int = _STEPS
    ) -> Trial | None:
        objective = objective_like(self.like, problem)
        steps = min(steps, max(self._max_steps - self.steps, 0))
        z = objective.transform.inverse(values)
        minimum = descend(objective, z, errors, ROUGH, steps, _ENOUGH, self.on_step)
        self.steps += minimum.steps if minimum else 0
        return Trial(objective, minimum) if minimum else None

    def settled(
        self, problem: Problem, values: Array, errors: Errors, rounds: int = _ROUNDS
    ) -> Trial | None:
        """Descend and tune the priors in turn. A box follows the range of its inputs."""
        trial = self.started(problem, values, errors)
        problem = trial.problem if trial else problem
        for number in range(min(rounds, _MIXED_ROUNDS if len(problem.varying) else rounds) - 1):
            if trial is None or out_of_time():
                break
            bases, gain = _tuned(trial)
            problem = replace(with_bases(trial.problem, bases), constraints=problem.constraints)
            values = carried(trial.problem, trial.values, problem)
            if (
                number % 4 == 0
                and problem.constraints is None
                and (moved := _refocused(trial, bases))
            ):
                (problem, values), gain = moved, np.inf
            if (better := self.descended(problem, values, trial.minimum.errors)) is None:
                break
            trial = better
            # A descent that ended by itself would gain no more under the same priors.
            if gain < _TUNED and (trial.minimum.steps < _STEPS or trial.minimum.promised < 1):
                break
        return trial

    def finished(self, trial: Trial) -> Trial:
        """Under the likeliest errors, and with enough sines. A basis must not follow the errors."""
        trial = self._under_likeliest_errors(trial)
        while not out_of_time() and (bases := _grown(trial)):
            problem = with_bases(trial.problem, bases)
            values = carried(trial.problem, trial.values, problem)
            larger = self.settled(problem, values, trial.minimum.errors)
            if larger is None or not _pays(larger, trial):
                break
            trial = self._under_likeliest_errors(larger)
        return trial

    def _under_likeliest_errors(self, trial: Trial) -> Trial:
        for _ in range(2):
            errors = likeliest(
                error_models(trial.objective, trial.minimum, ROUGH, rough=True)
            ).errors
            if errors.family == INDEPENDENT == trial.minimum.errors.family or out_of_time():
                break
            trial = self.settled(trial.problem, trial.values, errors, _ROUNDS // 2) or trial
        return trial


def _may_be_lost(trial: Trial) -> bool:
    """Precise data always show some misfit, but a wrong minimum leaves far more."""
    misses = misfit_share(trial.objective, trial.minimum) > _FOUND
    return misses and bool(lack_of_fit(trial.objective, trial.minimum))


def _posterior_of_weights(trial: Trial) -> tuple[Array, Array]:
    """The mean and the covariance of the whitened weights of all bases."""
    point, first = trial.minimum.point, len(trial.problem.free_places)
    gaussian, widths = (
        linearised(trial.objective, point, trial.minimum.errors),
        point.slopes[first:],
    )
    best = point.z[first:] + gaussian.shift[first:] / widths
    return best, gaussian.covariance[first:, first:] / np.outer(widths, widths)


def _determined(trial: Trial, covariance: Array) -> dict[int, list[Array]]:
    """For each piece of each basis, the share of each weight that the data determine."""
    bases = bases_of(trial.problem)
    sizes = [piece.size for basis in bases.values() for piece in basis.pieces]
    shares = iter(np.split(1 - covariance.diagonal(), np.cumsum(sizes)[:-1]))
    return {index: [next(shares) for _ in basis.pieces] for index, basis in bases.items()}


def _tuned(trial: Trial) -> tuple[dict[int, Basis], float]:
    """All terms together: one by one, each would leave the work to the others.

    A process of several inputs that the data do not need is dropped.
    """
    bases, (best, covariance) = bases_of(trial.problem), _posterior_of_weights(trial)
    owners = [index for index, basis in bases.items() for _ in basis.pieces]
    pieces = [piece for basis in bases.values() for piece in basis.pieces]
    timed = {i: _is_timed(trial.problem, i, basis.pieces[0].inputs) for i, basis in bases.items()}
    table, gain = Tuning(
        pieces,
        np.vstack([basis.table for basis in bases.values()]),
        owners,
        [timed[index] and bool(trial.problem.terms[index].shares) for index in owners],
        covariance,
        best,
    ).improved(np.array([bases[index].size for index in owners]))
    for index, shares in _determined(trial, covariance).items():
        basis, rows = bases[index], table[np.equal(owners, index)]
        shrinks = rows[:, 0] < basis.table[:, 0]
        kept = [
            i
            for i, piece in enumerate(basis.pieces)
            if not shrinks[i] or resized(piece, shares[i], MOST_SINES) or _is_held(trial.problem)
        ]
        bases[index] = replace(basis, pieces=tuple(basis.pieces[i] for i in kept), table=rows[kept])
    return bases, gain / np.sqrt(len(pieces))


def _is_held(problem: Problem) -> bool:
    return problem.constraints is not None


def _refocused(trial: Trial, bases: dict[int, Basis]) -> tuple[Problem, Array] | None:
    """With new boxes if the inputs have left theirs, and weights that give the same terms."""
    solution, weights, bases = trial.solution(), {}, dict(bases)
    for index, basis in bases.items():
        inputs, old = solution.inputs(index), bases_of(trial.problem)[index]
        used = sorted({i for piece in basis.pieces for i in piece.inputs})
        box = solution.box(index)
        shift, stretch = abs(box[0] - basis.box[0]) / basis.box[1], box[1] / basis.box[1]
        if np.any(((shift + stretch > _OUTSIDE) | (stretch < _SHRUNK))[used]):
            curve = features(old, inputs) @ trial.values[places_of(trial.problem, index)]
            bases[index] = replace(basis, box=box)
            weights[index] = regressed(bases[index], inputs, curve)
    if not weights:
        return None
    values = carried(trial.problem, trial.values, problem := with_bases(trial.problem, bases))
    for index, weight in weights.items():
        values[places_of(problem, index)] = weight
    return problem, values


def regressed(basis: Basis, inputs: Array, curve: Array) -> Array:
    """The likeliest weights that give this curve, to about a thousandth."""
    widths = np.concatenate(list(map(deviations, basis.pieces, basis.table)))
    matrix = features(basis, inputs) * widths
    ridge = (1e-3 * rms(curve)) ** 2 * len(curve) / 10 + 1e-14 * np.sum(matrix**2)
    with suppress(np.linalg.LinAlgError):
        normal = matrix.T @ matrix + ridge * np.eye(len(widths))
        return widths * np.linalg.solve(normal, matrix.T @ curve)
    return 0 * widths


def _grown(trial: Trial) -> dict[int, Basis] | None:
    objective, minimum = trial.objective, trial.minimum
    if objective.estimated.all() and misfit_share(objective, minimum) < _CLOSE:
        return None
    most = MOST_SINES if minimum.errors.family == INDEPENDENT else MOST_BESIDE_ERRORS
    bases, grows = bases_of(trial.problem), False
    for index, shares in _determined(trial, _posterior_of_weights(trial)[1]).items():
        old = bases[index].pieces
        new = tuple(resized(piece, share, most) or piece for piece, share in zip(old, shares))
        bases[index], grows = replace(bases[index], pieces=new), grows or new != old
    size = sum(piece.size for basis in bases.values() for piece in basis.pieces)
    return bases if grows and is_affordable(size, len(objective.measured)) else None


def _pays(larger: Trial, trial: Trial) -> bool:
    """Residuals that are not noise reward any detail, so then a basis must remove much of them."""
    if larger.cost > trial.cost + 1:
        return False
    shares = [misfit_share(trial.objective, trial.minimum) for trial in (larger, trial)]
    return not lack_of_fit(larger.objective, larger.minimum) or shares[0] < 0.9 * shares[1]
