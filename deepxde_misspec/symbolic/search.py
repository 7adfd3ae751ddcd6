"""Search for formulas that describe a curve known up to its uncertainty."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import sympy
from threadpoolctl import threadpool_limits

from .._messages import warn
from . import operon_engine, pysr_engine
from .engine import Engine, EngineError, Task
from .fitting import Fit, Pool
from .formula import FUNCTIONS, OPERATORS, Formula
from .parse import parse
from .shortlist import shortlist
from .simplify import add_simpler, with_free_constants
from .sums import add_sums
from .target import Target

ENGINES: dict[str, Engine] = {
    "operon": operon_engine.search,
    "pysr": pysr_engine.search,
    "sums": lambda task: [],  # the search through sums runs in any case
}
TIME_LIMIT = 60.0

# How many of the best sums are pruned, snapped and tied.
_SIMPLIFIED = 25
# A lone curve has no noise to stop at, so accuracy must buy less complexity than it does for draws.
_CURVE_FREEDOM = 8.0


@dataclass(frozen=True)
class Proposal:
    """Candidate formulas, the most promising first, and the name of the engine that ran."""

    formulas: tuple[Formula, ...]
    engine: str


def check_options(
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = TIME_LIMIT,
) -> None:
    """Raise `ValueError` if `propose` would not accept these options."""
    if operators is not None:
        expected = f"operators must be a list of names from {list(OPERATORS)}"
        if not isinstance(operators, list | tuple | set | frozenset):
            raise ValueError(f"{expected}; got {operators!r}. Write, say, ['+', '*', 'sin'].")
        if unknown := [name for name in operators if name not in OPERATORS]:
            raise ValueError(f"{expected}; got {unknown}. Remove these, or pass None for all.")
        if all(name in FUNCTIONS for name in operators):
            raise ValueError(
                f"operators must include one of + - * /; got {list(operators)}. Add '+' and '*'."
            )
    if engine not in (None, *ENGINES):
        raise ValueError(
            f"engine must be one of {list(ENGINES)}; got {engine!r}. Pass None for PySR where it "
            "is installed and Operon elsewhere."
        )
    number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
    if not (number and 0 < time_limit < math.inf):
        raise ValueError(
            f"time_limit must be a positive, finite number of seconds; got {time_limit!r}. "
            f"Leave it out for {TIME_LIMIT:g} s."
        )


def propose(
    inputs: Mapping[str, np.ndarray],
    draws: np.ndarray,
    *,
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = TIME_LIMIT,
    seed: int = 0,
    count: int = 10,
) -> Proposal:
    """Shortlist formulas for a term, given posterior draws of it.

    Parameters
    ----------
    inputs
        One array of shape (N,) per name, in any units.
    draws
        The term at those points, of shape (D, N). With D = 1 there is no uncertainty.
    operators
        Names from ``+ - * / sin cos exp log sqrt tanh abs``; by default all.
    engine
        A key of `ENGINES`; by default the first of PySR and Operon that is there and starts.
    time_limit
        A cap in seconds. The work is set by a number of evaluations, so the same seed gives the
        same answer unless the cap is hit, which warns. Starting Julia may take five minutes more.
    count
        The most formulas to return, besides 0 and a constant, which are always there.
    """
    # The matrices are small: more threads only compete, and change the rounding.
    with threadpool_limits(1):
        fits, ran = _search(Target(inputs, draws), operators, engine, time_limit, seed, count)
    return Proposal(tuple(found.formula for found in fits), ran)


def fit_curve(
    inputs: Mapping[str, np.ndarray],
    values: np.ndarray,
    *,
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = TIME_LIMIT,
    seed: int = 0,
) -> Formula:
    """The best formula for one curve, `values` of shape (N,). See `propose` for the rest."""
    with threadpool_limits(1):
        target = Target(inputs, np.asarray(values)[None], _CURVE_FREEDOM)
        return _search(target, operators, engine, time_limit, seed, 1)[0][0].formula


def _search(
    target: Target,
    operators: Sequence[str] | None,
    engine: str | None,
    seconds: float,
    seed: int,
    count: int,
) -> tuple[list[Fit], str]:
    allowed = tuple(name for name in OPERATORS if operators is None or name in operators)
    # The engine has half of the time. The rest starts when it returns, so that a slow start of
    # Julia does not cancel the work that follows.
    started = time.monotonic()
    front, ran = _engine_front(target, allowed, engine, seconds / 2, seed)
    spent = time.monotonic() - started
    pool = Pool(target, allowed, time.monotonic() + max(seconds - spent, seconds / 2))

    level = sympy.Dummy()
    plain = [
        pool.add(Formula.from_template(template, target.names, {level: 0.0}))
        for template in (sympy.Integer(0), level)
    ]
    add_sums(pool)
    for found in pool.ranked()[:_SIMPLIFIED]:
        add_simpler(pool, found)
    for formula in front:
        if not pool.expired and (fitted := pool.add(formula)) is not None:
            add_simpler(pool, fitted)

    if pool.expired or spent > seconds / 2:
        warn(
            f"The formula search reached its time limit of {seconds:g} s, so it may have missed "
            "formulas and the same seed may give another answer. Raise time_limit."
        )
    others = shortlist([found for found in pool.ranked() if found not in plain], count)
    return sorted([*filter(None, plain), *others], key=lambda found: found.score), ran


def _engine_front(
    target: Target, operators: tuple[str, ...], engine: str | None, seconds: float, seed: int
) -> tuple[list[Formula], str]:
    """Run an engine on a scaled copy of the target, and bring its front to the user's units."""
    variables = target.variables()
    if not variables or np.ptp(target.mean) == 0:
        return [], "none"
    centred = np.column_stack([column - float(origin) for _, column, origin in variables])
    scales = np.sqrt(np.mean(centred**2, axis=0))
    size = float(target.mean.std())
    offset = float(target.mean.mean()) if abs(target.mean.mean()) > 10 * size else 0.0
    weights = (target.std.min() / target.std) ** 2
    task = Task(
        inputs=centred / scales,
        values=(target.mean - offset) / size,
        weights=weights / weights.mean(),
        operators=operators,
        seconds=seconds,
        seed=int(np.random.default_rng(seed).integers(2**31)),
    )
    texts, ran = _run(engine, task)

    symbols = [sympy.Symbol(name, real=True) for name in task.names]
    scaled = {x.name: x / float(scale) for x, scale in zip(symbols, scales)}
    meanings = {x: symbol - origin for x, (symbol, _, origin) in zip(symbols, variables)}
    formulas = []
    for text in texts:
        try:
            expression = size * parse(text, scaled) + offset
            formulas += with_free_constants(expression, target.names, meanings)
        except (ValueError, TypeError, ArithmeticError):
            continue  # evolution also breeds members that overflow or are not real
    return formulas, ran


def _run(engine: str | None, task: Task) -> tuple[list[str], str]:
    if engine is None and pysr_engine.is_installed():
        try:
            return ENGINES["pysr"](task), "pysr"
        except EngineError as error:
            warn(f"Using Operon for the formula search. {error}")
    if engine is None and not operon_engine.is_installed():
        warn(
            "pyoperon is not installed, so only sums of simple terms are searched, and nested "
            "formulas are missed. It has wheels for x86-64 Linux and Apple silicon; elsewhere "
            "install the extra `pysr`, or pass engine='sums' to accept this."
        )
        engine = "sums"
    name = engine or "operon"
    return ENGINES[name](task), name
