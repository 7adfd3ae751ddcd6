"""Weigh the candidates of all subjects together, and refit only those that can matter.

The best combination is refitted through the equation. About it, every candidate of each subject is
estimated on arrays. Those with weight are refitted in turn, and a better one takes its place.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ..linalg.machine import blas_threads
from .equivalence import merged, replacements
from .formulas.formula import Formula
from .refit import Refit, Refitter
from .screen import Estimate
from .search.fitting import FormulaFit, amplitudes

_STARTS = 2  # refits that succeed before the first screen, for each subject
_ROUNDS = 4  # of ranking each term's laws while the others are held
_MATTERS = 0.02  # the weight from which a formula is refitted
_LEADS = 0.15  # the weight from which it may suggest others
_PRINTED = 3  # so many are refitted in any case
_NONE_OF_THESE = 0.2  # the prior odds that the best formula lacks a term that no candidate has
_SAME_FIT = 0.1  # in chi-squared
Choice = tuple[int, ...]  # a candidate of each subject


@dataclass
class Weights:
    """Those of one subject's candidates, and that of none of them. Together they make one."""

    candidates: np.ndarray
    unexplained: float
    order: list[int] = field(default_factory=list)  # of the candidates that are finite, best first


class Ranking:
    def __init__(self, refitter: Refitter, most: int, on_refit: Callable[[], object]) -> None:
        """`most` limits the refits of each subject's candidates in one round."""
        self.refitter, self._most, self._on_refit = refitter, most, on_refit
        self.formulas: list[list[Formula]] = [[] for _ in refitter.subjects]
        self._scores: list[list[float]] = [[] for _ in refitter.subjects]
        self._refits: dict[Choice, Refit | None] = {}
        self._refined: set[Choice] = set()
        self.rejected: list[set[int]] = [set() for _ in refitter.subjects]  # by the user
        self.best: Choice = ()
        self.temperature = 1.0
        self.weights: list[Weights] = []

    def __getstate__(self) -> dict[str, object]:
        """Without the progress bar."""
        return vars(self) | {"_on_refit": bool}

    def add(self, subject: int, fits: list[FormulaFit]) -> None:
        known = {formula.template for formula in self.formulas[subject]}
        for found in fits:
            if found.formula.template not in known:
                self.formulas[subject].append(found.formula)
                self._scores[subject].append(found.score)

    def refit(self, choice: Choice, near: Refit | None = None) -> Refit | None:
        """From `near` or the best refit so far, or from the posterior if that fails."""
        if choice not in self._refits:
            formulas = [formula[index] for formula, index in zip(self.formulas, choice)]
            near = near or self._refits.get(self.best)
            found = self.refitter(formulas, near)
            if found is None and near is not None and self.refitter.is_ode:
                found = self.refitter(formulas)
            self._refits[choice] = found
            self._on_refit()
        return self._refits[choice]

    def unsettled(self) -> list[Any]:
        """The templates that have weight, though their refits ran out of steps."""
        return [
            formula.template
            for subject, (formulas, weights) in enumerate(zip(self.formulas, self.weights))
            for index, formula in enumerate(formulas)
            if weights.candidates[index] > _MATTERS
            and (refit := self._refits.get(self.with_one(subject, index)))
            and not refit.finished
        ]

    def has_refit(self, choice: Choice) -> bool:
        return choice in self._refits

    def formula(self, subject: int, candidate: int) -> Formula:
        """With the best constants that are known without another refit."""
        refit = self._refits.get(self.with_one(subject, candidate))
        return refit.formulas[subject] if refit else self.formulas[subject][candidate]

    def with_one(self, subject: int, candidate: int) -> Choice:
        """The best combination, with one subject's formula changed."""
        return (*self.best[:subject], candidate, *self.best[subject + 1 :])

    def settle(self) -> None:
        """Find the best combination, and the weights about it."""
        if not self.best:
            self._start()
        self._choose()
        for number in range(_ROUNDS):
            before = self.best
            if before not in self._refined:
                self._refined.add(before)
                fine = self.refitter.refined(self._best)
                if fine is not self._best and not self.refitter.is_ode:
                    self._refits.clear()  # a free profile's evidence depends on its mesh
                self._refits[before] = fine
            self.temperature = self.refitter.temperature(self._best)
            self.weights = [self._weighed(subject) for subject in range(len(self.formulas))]
            if number == _ROUNDS - 1 or self._choose() == before:
                break
        for subject, weights in enumerate(self.weights):
            self._merge(subject, weights)
            # A subject's first law is that of the best combination.
            if weights.order and self.refit(choice := self.with_one(subject, weights.order[0])):
                self.best = choice

    def _merge(self, subject: int, weights: Weights) -> None:
        formulas = [self.formula(subject, index) for index in range(len(weights.candidates))]
        found = merged(self.refitter.subjects[subject], formulas, weights.candidates)
        weights.order = sorted((i for i in weights.order if found[i] >= 0), key=lambda i: -found[i])
        weights.candidates = np.maximum(found, 0.0)

    @property
    def _best(self) -> Refit:
        found = self._refits[self.best]
        assert found is not None
        return found

    def _start(self) -> None:
        orders = [np.argsort(scores, kind="stable")[: self._most + 2] for scores in self._scores]
        first = tuple(int(order[0]) for order in orders)
        # All combinations of many subjects would be too many, so those change one at a time.
        tried = (
            itertools.product(*(order.tolist() for order in orders))
            if len(orders) < 3
            else {
                (*first[:s], int(i), *first[s + 1 :])
                for s, order in enumerate(orders)
                for i in order
            }
        )
        choices = sorted(
            tried, key=lambda c: (sum(score[i] for score, i in zip(self._scores, c)), c)
        )
        found = filter(None, (self.refit(choice) and self._choose() for choice in choices))
        if not list(itertools.islice(found, _STARTS * len(orders))):
            raise FloatingPointError("No formula gave finite residuals; try other `operators`.")

    def _choose(self) -> Choice:
        """The refit to screen about. In one that replaces a term, the parameters mean otherwise."""
        known = {
            choice: (
                not any(i in rejected for i, rejected in zip(choice, self.rejected)),
                self._evidence(refit),
            )
            for choice, refit in self._refits.items()
            if refit and not any(formula.replaces for formula in refit.formulas)
        }
        self.best = max(known, key=known.__getitem__)
        return self.best

    def _evidence(self, refit: Refit) -> float:
        """A further constant that fits no better cannot raise the marginal likelihood.

        Laplace's approximation says that it does where the constant has no effect of first order.
        """
        misfit = self.refitter.chi_squared(refit, refit)
        simpler = [
            other.evidence(self.temperature) - other.log_prior + refit.log_prior
            for other in self._refits.values()
            if other
            and other.constant_count < refit.constant_count
            and abs(self.refitter.chi_squared(other, refit) - misfit) < _SAME_FIT
        ]
        return min([refit.evidence(self.temperature), *simpler])

    def _weighed(self, subject: int) -> Weights:
        formulas, best, temperature = self.formulas[subject], self._best, self.temperature
        leading, scores = best.formulas[subject], np.array(self._scores[subject])
        if screened := self.refitter.subjects[subject].equation is not None:
            with np.errstate(all="ignore"), blas_threads(1):
                screen = self.refitter.screen(best, subject, formulas)
                estimates, free = screen.estimates(), screen.free_term(self.refitter.inflation)
            gains = np.array([_gain(estimate, leading, temperature) for estimate in estimates])
            for index, estimate in enumerate(estimates):
                # A step that is far off in a constant inside a function is no better start.
                if formulas[index].replaces:
                    gains[index] = -np.inf
                elif estimate is not None and _is_near(estimate.formula, formulas[index]):
                    formulas[index] = estimate.formula
        else:  # the search's own scores must do
            gains, free = scores[self.best[subject]] - scores, (-np.inf, -np.inf)
        exact = np.zeros(len(formulas), bool)
        stated, budget = np.array([formula.stated for formula in formulas]), self._most
        while True:
            for index in range(len(formulas)):
                if (choice := self.with_one(subject, index)) in self._refits:
                    refit, exact[index] = self._refits[choice], True
                    gain = self._evidence(refit) if refit else -np.inf
                    gains[index] = gain - best.evidence(temperature)
            gains[list(self.rejected[subject])] = -np.inf
            if not np.isfinite(gains).any():
                return Weights(np.zeros(len(gains)), 1.0)
            order = np.argsort(-gains, kind="stable")
            wanted = softmax(gains) > _MATTERS
            wanted[order[: _PRINTED if screened else self._most]] = True
            wanted = (wanted & np.isfinite(gains) & (budget > 0) | stated) & ~exact
            wanted[order[0]] |= not exact[order[0]]
            if not wanted.any():
                break
            self.refit(self.with_one(subject, int(order[wanted[order]][0])))
            budget -= 1
        gains = self._with_replacements(subject, gains)
        order = np.argsort(-gains, kind="stable")
        large, small = np.array(free) + np.log(_NONE_OF_THESE)
        unexplained = softmax([large, logsumexp(np.r_[gains, small])])[0]
        finite = [int(index) for index in order if np.isfinite(gains[index])]
        return Weights(softmax(gains) * (1 - unexplained), float(unexplained), finite)

    def _with_replacements(self, subject: int, gains: np.ndarray) -> np.ndarray:
        """The gains with those of the formulas that the leading ones suggest, which are added."""
        formulas, term = self.formulas[subject], self.refitter.subjects[subject]
        gains, present = gains.copy(), self._best.evidence(self.temperature)
        for index in np.flatnonzero(softmax(gains) > _LEADS).tolist():
            refit = self._refits.get(self.with_one(subject, index))
            if not refit or formulas[index].replaces:
                continue
            for new in replacements(term, refit.formulas[subject], refit.parameters):
                templates = [formula.template for formula in formulas]
                place = [*templates, new.template].index(new.template)
                if place == len(formulas):
                    formulas.append(new)
                    self._scores[subject].append(np.inf)
                    gains = np.r_[gains, -np.inf]
                choice = self.with_one(subject, place)
                if place not in self.rejected[subject] and (found := self.refit(choice, refit)):
                    gains[place] = self._evidence(found) - present
        return gains


def _gain(estimate: Estimate | None, formula: Formula, temperature: float) -> float:
    """The log of a formula's weight over that of the best refit's own, as in `Refit.evidence`."""
    if estimate is None:
        return -np.inf
    more = len(estimate.formula.constants) - len(formula.constants)
    prior = estimate.formula.log_prior - formula.log_prior
    gain = (
        -estimate.neg_log_likelihood / temperature + estimate.occam + more * np.log(temperature) / 2
    )
    return float(np.nan_to_num(gain + prior, nan=-np.inf, neginf=-np.inf))


def _is_near(new: Formula, old: Formula) -> bool:
    inner = np.delete(np.array([new.values, old.values]), amplitudes(old), axis=1)
    return bool(np.all(abs(inner[0] - inner[1]) < 0.3 * abs(inner[1])))
