"""From a posterior to ranked formulas."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace as replace_fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from .._messages import progress_bar, warn
from ..fitting.objective import Objective
from ..fitting.report import NOT_FOLLOWED
from ..inference.diagnostics import NOT_CONVERGED
from ..inference.laplace import as_posterior
from ..inference.posterior import sampled_of
from ..inference.sampled import Sampled
from ..inference.samples import Samples
from ..numerics.arrays import Array
from ..numerics.machine import blas_threads
from ..problem.arguments import as_integer, as_operator
from ..problem.discrepancy import Inputs, Target, as_inputs
from . import search
from .law import Law, Laws
from .refit import Refit, Subject, refit
from .target import FEWEST_POINTS

_POINTS = 200
_DRAWS = 500
# The misfit of exact data is smooth, and counts as about this many independent errors.
_EXACT_ERRORS = 30
_FEWEST = 5  # independent errors that any data count as, however correlated


class _Term(NamedTuple):
    holders: list[tuple[Sampled, str]]
    target: Target | None


def discover(
    posterior: Any,
    inputs: Inputs | None = None,
    replace: Callable[..., Any] | None = None,
    seed: int = 0,
    *,
    target: Any = None,
    equation: int | None = None,
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = search.TIME_LIMIT,
    candidates: int = 10,
    edges: bool = False,
    progress: bool = True,
) -> Laws:
    """Formulas for the discrepancy or a `Function`, ranked by their evidence.

    Candidates come from a search on the posterior, where the data reach. Each then takes the
    network's place in the equation, and its constants are refitted to the raw observations.

    Parameters
    ----------
    posterior : Posterior or CorrectedModel
        For a model, its `laplace` posterior is used.
    inputs : callable, optional
        `inputs(x, y)` gives a dict of named columns for the formula to use. By default the
        discrepancy's own. For a Function it only names the arguments.
    replace : callable, optional
        `replace(x, y)` gives the doubted term as it stands in the residual, sign included. The
        formulas are then for that term plus s, and take its place.
    seed : int
        The same seed gives the same laws, unless `time_limit` is reached.
    target : str or Function, optional
        The discrepancy or Function to describe. By default every discrepancy, or else the Function.
    equation : int, optional
        Describe the correction of this equation alone.
    operators : sequence of str, optional
        A choice from + - * / sin cos exp log sqrt tanh abs. By default all.
    engine : "operon", "pysr" or "sums", optional
        By default PySR where it is installed and starts, and Operon elsewhere. Sums of simple
        terms are always searched; "sums" stops at them, as happens where neither is installed.
    time_limit : float
        A cap on each search, in seconds: 60 by default. Refitting comes on top.
    candidates : int
        How many formulas to refit for each term, besides 0 and a constant.
    edges : bool
        Also fit a formula to each edge of the band, as the paper does.
    progress : bool
        Show a progress bar.
    """
    search.check_options(operators, engine, time_limit)
    seed, candidates = as_integer("seed", seed), as_integer("candidates", candidates, 1)
    inputs, replace = as_inputs(inputs), as_operator("replace", replace, "lambda x, y: -4 * y")
    # As a new object it gets a new trace, which sees what it closes over now.
    inputs = inputs and partial(inputs)
    posterior = as_posterior(posterior, seed, progress)
    source = sampled_of(posterior)
    if posterior.diagnostics.method == "simulate":
        raise ValueError("`posterior` is a simulation; pass the posterior that it came from.")
    if source.whole is not None:
        raise ValueError("`posterior` is one experiment's part. Pass the whole, with `target=`.")
    source.require_same_equation()
    options: dict[str, Any] = {
        "operators": operators,
        "engine": engine,
        "time_limit": time_limit,
        "seed": seed,
    }
    terms, warnings = _describable(list(_terms(source, target, equation, replace)))
    warnings += [NOT_CONVERGED] * (not posterior.diagnostics.converged)
    warnings += [w for w in posterior.diagnostics.warnings if w.startswith(NOT_FOLLOWED)]
    if edges and len({_equation(own) for _, own in terms}) < len(terms):
        raise ValueError("`edges` holds one pair for each equation; choose a term with `target=`.")
    rankings, bands, edge_laws = [], [], {}
    for holders, own_target in terms:
        count = max(_POINTS // len(holders), FEWEST_POINTS)
        parts = [_subject(*own, own_target, inputs, replace, count) for own in holders]
        subject = replace_fields(
            parts[0][0],
            runs=tuple(run.space for run, _ in holders),
            columns={
                n: np.concatenate([s.columns[n] for s, _ in parts]) for n in parts[0][0].columns
            },
        )
        band = Samples(np.concatenate([own.draws for _, own in parts], axis=1))
        proposal = search.propose(subject.columns, band.draws[..., 0], count=candidates, **options)
        options["engine"] = None if proposal.engine == "none" else proposal.engine
        refits = []
        with (
            progress_bar("refit", len(proposal.formulas), progress, "formula") as bar,
            blas_threads(1),
        ):
            for formula in proposal.formulas:
                refits.append(refit(source, subject, formula))
                bar.update()
        index = _equation(own_target)
        ranking, doubts = _ranked(source, [r for r in refits if r is not None], index, seed)
        rankings.append(ranking)
        bands.append((subject.columns, band))
        warnings += doubts
        if edges:
            curves = (band.mean[:, 0] + sign * 2 * band.std[:, 0] for sign in (-1, 1))
            lower, upper = (
                search.fit_curve(subject.columns, c, **options).expression() for c in curves
            )
            edge_laws[index] = (lower, upper)
    for warning in warnings:
        warn(warning)
    return Laws(rankings, bands, proposal.engine, edge_laws, tuple(warnings))


def _terms(source: Sampled, target: Any, equation: int | None, replace: Any) -> Iterator[_Term]:
    """Each thing to describe. The terms of several runs that have one name are one thing."""
    every = dict.fromkeys(c.name for run in source.runs for c in run.space.joint.corrections)
    found = [source.holders(own) for own in (every if target is None and every else [target])]
    terms = [
        _Term(holders, own)
        for holders in found
        for c in holders[0][0].space.joint.corrections
        if c.name == holders[0][1]
        for own in c.targets
    ]
    if not terms and (replace is not None or equation is not None):
        raise ValueError("`replace` and `equation` apply to a discrepancy, not to a Function.")
    if equation is not None:
        terms = [t for t in terms if t.target == ("equation", as_integer("equation", equation))]
        if not terms:
            names = [holders[0][1] for holders in found]
            raise ValueError(f"`equation` is {equation}, which no discrepancy of {names} corrects.")
    if replace is not None and len(terms) > 1:
        raise ValueError("`replace` stands in one equation; say which with `equation=`.")
    yield from terms or [_Term(found[0], None)]


def _describable(terms: list[_Term]) -> tuple[list[_Term], list[str]]:
    """The terms that are known at enough points to have a shape, and what to say of the rest."""
    counts = [sum(len(run.inputs.reached(target=t.target)) for run, _ in t.holders) for t in terms]
    notes = [
        f"{term.holders[0][1]!r} is known at fewer than {FEWEST_POINTS} points, so it has no "
        "formula. Read its values with `predict_discrepancy`."
        for term, count in zip(terms, counts)
        if count < FEWEST_POINTS
    ]
    if len(notes) == len(terms):
        raise ValueError(notes[0])
    return [term for term, count in zip(terms, counts) if count >= FEWEST_POINTS], notes


def _equation(target: Target | None) -> int | None:
    return target[1] if target and target[0] == "equation" else None


def _subject(
    source: Sampled,
    name: str,
    target: Target | None,
    inputs: Inputs | None,
    replace: Any,
    count: int,
) -> tuple[Subject, Samples]:
    """The term to describe, and its draws where the data reach."""
    space = source.space
    x = source.inputs.reached(count, target)
    band = source.at(("output", name), x, _DRAWS)
    names = source.inputs.names(name) if inputs is None else space.evaluator.names_of(inputs, x)
    size = 0.0
    if target is None:
        columns = source.inputs.at(name, x)
        if len(names) != columns.shape[1]:
            raise ValueError(
                f"`inputs` gives {len(names)} column(s); expected {columns.shape[1]}, one for each "
                f"argument of the Function {name!r}."
            )
    else:
        correction = next(c for c in space.joint.corrections if c.name == name)
        column = correction.targets.index(target)
        band, inputs = band[:, column : column + 1], inputs or correction.inputs
        if replace is not None:
            band = band + source.at(("operator", replace), x, _DRAWS)
        columns = source.at(("columns", inputs), x, _DRAWS).mean
        own = [i for i, block in enumerate(space.blocks) if block.belongs_to(target)]
        size = source.fit.state.sizes[own].mean() / 4
    size = max(size, float(np.sqrt(np.mean(band.mean**2))))
    return Subject(name, target, inputs, replace, dict(zip(names, columns.T)), size), band


def _ranked(
    source: Sampled, refits: list[Refit], equation: int | None, seed: int
) -> tuple[list[Law], list[str]]:
    """The laws by their evidence, tempered where even the best leaves more than white noise."""
    if not refits:
        raise FloatingPointError("No formula gave finite residuals; try other `operators`.")
    space, best = source.space, min(refits, key=lambda r: r.surprise)
    count = sum(b.size for b in space.blocks if b.noisy) if space.noisy else _EXACT_ERRORS
    r = Objective(space, source.fit.state).residual(source.fit.state.z)
    excess = best.chi2 / max(count, r @ r if space.noisy else 0)
    excess = excess if excess > 1 + 4 * np.sqrt(2 / count) else 1.0
    # Correlated errors are fewer errors: a series with correlation ρ counts (1 - ρ) / (1 + ρ).
    correlation = min(best.correlation, 0.999)
    temperature = excess * min((1 + correlation) / (1 - correlation), max(count / _FEWEST, 1))
    evidence: Array = np.array(
        [
            -r.surprise / temperature
            + r.occam
            + len(r.names) * np.log(temperature) / 2
            + r.formula.log_prior
            for r in refits
        ]
    )
    weights = softmax(evidence)
    laws = [
        Law(refits[i], float(weights[i]), equation, np.sqrt(temperature), seed)
        for i in np.argsort(-evidence, kind="stable")
    ]
    doubts = []
    if temperature > 1:
        doubts.append(
            "No formula explains the data down to independent noise, so the laws are "
            f"approximations, with intervals widened {np.sqrt(temperature):.2g} times. Other "
            "`inputs` or `operators` may do better."
        )
    return laws, doubts
