"""Whether two fits of one problem, in different spaces, give the same answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discretization.base import Run
from ..discretization.code import SOLUTION_VALUES, Quantity
from ..linalg.arrays import Array
from ..linalg.linear import Linearised
from .objective import Objective
from .result import Fit

_DRAWS = 48  # of each fit, for a standard deviation to a tenth
_POINTS = 200  # at which two fits are compared
_SMALL = 0.01  # the share of a draw over which a network is taken to be linear
# Without noise two answers are the same within this share of their size.
_EXACT = 1e-3


@dataclass(frozen=True)
class Difference:
    """The largest shift of an answer, in standard errors, and the largest ratio of two bands."""

    shift: float
    ratio: float

    def within(self, shift: float, ratio: float) -> bool:
        return self.shift <= shift and self.ratio <= ratio


class Answers:
    """A fit's parameters, solution and learned terms, with their linearised spread."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.values = fit, fit.state.values

    @cached_property
    def _linear(self) -> Linearised:
        z = self.fit.state.z
        return Objective(self.fit.space, self.fit.state).expected(z).linearise(z)

    @property
    def parameters(self) -> Array:
        return self.values[self.fit.state.prior.scalars]

    @cached_property
    def covariance(self) -> Array:
        """That of the parameters."""
        prior = self.fit.state.prior
        slopes = prior.slopes(self.fit.state.z)[prior.scalars]
        return self._linear.covariance(prior.scalars) * np.outer(slopes, slopes)

    @property
    def errors(self) -> Array:
        """The standard error of each parameter."""
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def moves(self) -> Array:
        """Small draws of the change in every value but the parameters."""
        rng, (rows, columns) = np.random.default_rng(0), self._linear.jacobian.shape
        steps = self._linear.step(
            rng.standard_normal((rows, _DRAWS)), rng.standard_normal((columns, _DRAWS))
        )
        return self.fit.state.prior.weight_changes(_SMALL * steps.T)


def difference(fit: Answers, reference: Answers) -> Difference:
    """Against the reference's standard errors; without noise, against a share of each size.

    Functions count half as much as parameters: their bands also differ by the prior's chance.
    """
    noisy, errors = reference.fit.space.noisy, np.maximum(reference.errors, 1e-300)
    if not noisy:
        errors = np.maximum(errors, 10 * _EXACT * abs(reference.parameters))
    shifts = list(abs(fit.parameters - reference.parameters) / errors)
    ratios = list(fit.errors / errors) if noisy else []
    for run, other in zip(fit.fit.space.runs, reference.fit.space.runs):
        found = _in_one_run(_Part(fit, run, noisy), _Part(reference, other, noisy), noisy)
        shifts, ratios = shifts + found[0], ratios + found[1]
    with np.errstate(divide="ignore"):
        return Difference(float(np.max(shifts)), float(np.exp(abs(np.log([1.0, *ratios])).max())))


class _Part:
    """One run's part of some answers."""

    def __init__(self, answers: Answers, run: Run, noisy: bool) -> None:
        self.space, self.values = run.space, answers.values[run.indices]
        self._answers, self._run, self._noisy = answers, run, noisy

    @property
    def moves(self) -> Array:
        return self._answers.moves[:, self._run.indices] if self._noisy else 0 * self.values[None]


def _in_one_run(fit: _Part, reference: _Part, noisy: bool) -> tuple[list[float], list[float]]:
    """The shifts of the solution and of the learned terms, and the ratios of the terms' bands."""
    space = reference.space
    x = np.unique(np.vstack([block.points for block in space.blocks if not block.smooths]), axis=0)
    x = x[np.random.default_rng(0).permutation(len(x))[:_POINTS]]

    def spread(part: _Part, quantity: Quantity, at: Array) -> tuple[Array, Array]:
        """The values of a quantity, and the RMS of each column's standard deviation."""
        table = np.vstack([part.values, part.values + part.moves])
        chunks = part.space.evaluator.chunks(quantity, lambda rows: table[rows], len(table), at)
        found = np.concatenate([chunk for _, chunk in chunks])
        return found[0], np.sqrt(np.mean((found[1:] - found[0]) ** 2, axis=(0, 1))) / _SMALL

    u, band = spread(reference, SOLUTION_VALUES, x)
    solution = fit.space.evaluator(SOLUTION_VALUES, fit.values, x)
    floor = np.maximum(np.std(u, axis=0), 1e-3 * abs(u).max()) * _EXACT
    allowed = np.maximum(3 * band, floor * (3 if noisy else 10)) + 1e-300
    shifts, ratios = list(np.sqrt(np.mean((solution - u) ** 2, axis=0)) / allowed), []
    for name in space.unknowns.terms if noisy else ():
        if name not in space.unknowns.outside_equation:
            inputs = space.evaluator(space.evaluator.inputs_of(name), reference.values, x)
            found = [spread(part, ("term", name), inputs) for part in (fit, reference)]
            (one, narrow), (other, band) = found
            shifts += list(np.sqrt(np.mean((one - other) ** 2, axis=0)) / (2 * band + 1e-300))
            ratios += list(np.sqrt((narrow + 1e-300) / (band + 1e-300)))
    return shifts, ratios
