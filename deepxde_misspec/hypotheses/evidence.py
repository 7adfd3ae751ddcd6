"""The marginal likelihood of any problem, over its unknowns and over what its errors may be.

Errors that are slow, or as large as the signal, would explain any misfit. So a problem has two
accounts of the data: one in which its errors are plain, and one that leaves a misfit unexplained.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..estimation.shooting.descent import descend
from ..estimation.shooting.error_models import error_models
from ..estimation.shooting.fit import ShootingFit, polished
from ..estimation.shooting.gaussian import Gaussian, evidence_cost, weighted
from ..estimation.shooting.objective import Objective
from ..estimation.shooting.residuals import is_exact, misfit_share
from ..estimation.shooting.scales import open_scales, rescaled, scale_of
from ..estimation.shooting.starts import ROUGH
from ..estimation.shooting.terms import TermFitter, Trial
from ..estimation.summary import CORRELATED, INDEPENDENT, MAX_STEPS
from ..linalg.arrays import Array, log_sum

UNKNOWN = 0.1  # the prior of a misfit that no edit explains, against none
SLOW = 1 / 8  # of the record: a longer correlation cannot be told from a fault of the equation
_LARGE = 0.5  # of the data's spread: a misfit that is as large as the signal
_BEHIND = 8.0  # nats under independent errors, from which a scale is not weighed further
_TAIL = 2.5  # in the logarithm of a parameter
_FAR = 3.0  # times its size, from which a parameter is in that tail
_TUNINGS = 4  # rounds of tuning a term's prior again
_CONVICTED = 0.01  # the p-value of the test of pure error, below which no correlation acquits


@dataclass(frozen=True)
class Account:
    """Of the data, by one problem under some models of the errors."""

    evidence: float  # the logarithm of its marginal likelihood, times `UNKNOWN` if it is not plain
    trial: Trial  # under the likeliest scale
    slowest: float  # the longest time of correlation that counts as plain
    forces: bool  # whether process noise counts as plain
    plain: bool  # whether it has the plain models, or the others

    def has(self, model: Gaussian) -> bool:
        errors = model.errors
        plain = self.forces if errors.forcing else errors.correlation_time <= self.slowest
        return plain == self.plain and bool(np.isfinite(model.cost))

    def among(self, models: list[Gaussian]) -> list[Gaussian]:
        """Its own, with their weights; or all, if it has none of them."""
        members = list(filter(self.has, models)) or models
        return weighted(members, np.array([_prior_of(model) for model in members]))

    def fit(self) -> ShootingFit:
        """In full accuracy."""
        return polished(self.trial.objective, self.trial.minimum, MAX_STEPS, None, None, self.among)


@dataclass(frozen=True)
class Weighed:
    plain: Account
    unexplained: Account | None
    independent: Trial | None  # the fit under independent errors, if there is one
    additive: Trial  # likewise on the additive scale, or else any fit

    @property
    def accounts(self) -> list[Account]:
        return [account for account in (self.plain, self.unexplained) if account]

    @property
    def evidence(self) -> float:
        return log_sum([account.evidence for account in self.accounts])

    @property
    def trial(self) -> Trial:
        """That to go on from."""
        return self.independent or self.plain.trial


def weighed(trial: Trial, sizes: Array) -> Weighed:
    """From a rough minimum. `sizes` are those of the first unknowns, which every rival shares."""
    priors = open_scales(trial.problem)
    trials = [trial, *_under_each_scale(trial, list(priors))]
    costs = [
        trial.cost - priors[scale_of(trial.problem)] if _is_independent(trial) else np.inf
        for trial in trials
    ]
    unforced = [trial for trial in trials if not trial.minimum.errors.forcing]
    share = min(
        (misfit_share(trial.objective, trial.minimum) for trial in unforced), default=np.inf
    )
    accounts = [
        account
        for trial, cost in zip(trials, costs)
        # Only additive errors can have process noise beside them.
        if (kind := scale_of(trial.problem)) == "normal" or not min(costs) + _BEHIND < cost < np.inf
        for account in _accounts(trial, _freed(trial, sizes) + priors[kind], share)
    ]
    plain, unexplained = (_summed([a for a in accounts if a.plain == p]) for p in (True, False))
    if not (plain := plain or (unexplained and replace(unexplained, evidence=-np.inf))):
        raise FloatingPointError("the problem has no finite marginal likelihood")
    best = trials[np.argmin(costs)] if min(costs) < np.inf else None
    additive = (
        trial for trial in trials if _is_independent(trial) and scale_of(trial.problem) == "normal"
    )
    return Weighed(plain, unexplained, best, next(additive, trial))


def retuned(trial: Trial) -> Trial:
    """With the priors of its Functions tuned anew, which an edit may relieve of the misfit."""
    if not trial.problem.terms:
        return trial
    fitter = TermFitter(trial.objective, MAX_STEPS, None)
    return fitter.settled(trial.problem, trial.values, trial.minimum.errors, _TUNINGS) or trial


def drawn_in(trial: Trial, sizes: Array) -> Trial | None:
    """The point that priors about the `sizes` prefer, if the fit has a parameter far beyond them.

    Along a flat valley least squares ends anywhere, but Laplace's method needs the mode.
    """
    problem, objective, errors = trial.problem, trial.objective, trial.minimum.errors
    far = (abs(trial.values) > _FAR * sizes) & ~objective.transform.has_prior
    unknowns = list(problem.parameters)
    for index, places in enumerate(problem.places.T):
        unknown, size = unknowns[index], float(sizes[places[0]])
        if far[places].any() and unknown.upper == np.inf and unknown.lower in (0, -np.inf):
            guess, width = (size, _TAIL) if unknown.lower == 0 else (0.0, _FAR * size)
            unknowns[index] = replace(unknown, guess=guess, width=width, guesses=())
    if tuple(unknowns) == problem.parameters:
        return None
    held = Objective(replace(problem, parameters=tuple(unknowns)), objective.sizes)
    mode = descend(held, held.transform.inverse(trial.values), errors, ROUGH, MAX_STEPS, 0.01)
    if mode is None:
        return None
    there = descend(objective, objective.transform.inverse(mode.point.values), errors, ROUGH, 0, 0)
    return Trial(objective, there) if there else None


def _is_independent(trial: Trial) -> bool:
    return trial.minimum.errors.family == INDEPENDENT


def _under_each_scale(trial: Trial, kinds: list[str]) -> list[Trial]:
    """The fits with independent errors that it lacks. A free term was tuned under its own."""
    if trial.problem.is_free:
        return []
    kinds = [
        kind for kind in kinds if kind != scale_of(trial.problem) or not _is_independent(trial)
    ]
    found = (rescaled(trial.objective, trial.minimum.point.z, kind) for kind in kinds)
    return [Trial(*refit) for refit in found if refit]


def _summed(accounts: list[Account]) -> Account | None:
    """Over the scales. Each has the evidence of its best linearisation."""
    ordered = sorted(accounts, key=lambda account: account.evidence)
    by_scale = {scale_of(account.trial.problem): account.evidence for account in ordered}
    if not ordered:
        return None
    return replace(ordered[-1], evidence=log_sum(list(by_scale.values())))


def _freed(trial: Trial, sizes: Array) -> float:
    """What frees the evidence from the guesses, which set the widths of the default priors.

    Beyond a parameter's size, its prior gets the tail of a lognormal.
    """
    transform, count = trial.objective.transform, len(sizes)
    reaches = np.maximum(abs(trial.values[:count]), sizes)
    logs = np.log(np.maximum(abs(trial.values[:count]), transform.sizes[:count]) / reaches)
    logs -= (np.log(reaches / sizes) / _TAIL) ** 2 / 2
    return float(logs[~transform.has_prior[:count]].sum())


def _accounts(trial: Trial, offset: float, share: float) -> list[Account]:
    """`share` is the problem's plain misfit, against the spread of the data."""
    problem, models = trial.problem, list(trial.models)
    with suppress(FloatingPointError, ValueError):
        models = models or error_models(trial.objective, trial.minimum, ROUGH, rough=True)
    slowest = SLOW * max(run.end - run.start for run in problem.runs)
    if any(sensor.correlated is True for sensor in problem.sensors):
        slowest = np.inf
    elif share > _LARGE or pure_error_test(trial) < _CONVICTED:
        slowest = 0.0
    # A force is plain if what it does to the measurements would be so as an error of theirs.
    serial = [model for model in models if model.errors.family == CORRELATED]
    memory = min(serial, key=lambda model: model.cost).errors.correlation_time if serial else np.inf
    account = partial(Account, 0.0, trial, slowest, bool(problem.forced) or memory <= slowest)
    return [
        replace(each, evidence=offset + _log_likelihood(group) + (not each.plain) * np.log(UNKNOWN))
        for each in map(account, (True, False))
        if (group := list(filter(each.has, models)))
    ]


def _log_likelihood(models: list[Gaussian]) -> float:
    """The marginal one, given that one of these models of the errors is right."""
    priors = np.array(list(map(_prior_of, models)))
    return -evidence_cost(weighted(models, priors / priors.sum()))


def _prior_of(model: Gaussian) -> float:
    """Independent errors count double: a fault that the others would stand for is an edit here."""
    return model.prior * (2 if model.errors.family == INDEPENDENT else 1)


def pure_error_test(trial: Trial) -> float:
    """The p-value of the F test of lack of fit against the scatter of replicates; 1 without any."""
    objective = trial.objective
    if not _is_independent(trial) or is_exact(objective, trial.minimum):
        return 1.0
    groups, r = _replicates(objective), trial.minimum.squares.residuals[: len(objective.sensors)]
    counts = np.bincount(groups)
    means = np.bincount(groups, r) / counts
    between, within = len(counts) - _unknowns(trial), len(r) - len(counts)
    scatter = np.sum((r - means[groups]) ** 2)
    if min(between, within) < 1 or not scatter:
        return 1.0
    return float(special.fdtrc(between, within, counts @ means**2 / between / (scatter / within)))


def _unknowns(trial: Trial) -> float:
    """The weights of a basis count as far as the data determine them."""
    has_basis = trial.objective.has_basis
    return trial.objective.determined(trial.minimum.freedom) if has_basis else len(trial.values)


def _replicates(objective: Objective) -> Array:
    """For each measurement, a number that those of one run, sensor and time share."""
    problem = objective.problem
    runs = np.repeat(np.arange(len(problem.runs)), [len(run.times) for run in problem.runs])
    keys = np.column_stack([runs, objective.sensors, problem.stacked("times")])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()
