"""Search for formulas that describe a curve known up to its uncertainty."""

import math
import time
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import sympy

from ..._messages import warn
from ...linalg.machine import blas_threads
from ...warnings import ConvergenceWarning, SetupWarning
from ..engines import operon_engine, pysr_engine
from ..engines.engine import Engine, EngineError, Front, Task
from ..formulas.formula import FUNCTIONS, OPERATORS, Formula
from ..formulas.parse import parse
from .fitting import FormulaFit, Pool
from .shortlist import shortlist
from .simplify import add_simpler, with_free_constants
from .sums import add_sums
from .target import SearchTarget

ENGINES: dict[str, Engine] = {
    "operon": operon_engine.search,
    "pysr": pysr_engine.search,
    "sums": lambda task: Front([], 0.0),  # the search through sums runs in any case
}
TIME_LIMIT = 60.0  # seconds, by default

# How many of the best sums are pruned, snapped and tied, if they are within so many nats.
_SIMPLIFIED, _NEAR = 10, 8.0
_SHORTEST = 10  # of an engine's front, that a first look takes
# A lone curve has no noise to stop at, so accuracy must buy less complexity than it does for draws.
_CURVE_FREEDOM = 8.0


def check_options(
    operators: Sequence[str] | None = None,
    engine: str | None = None,
    time_limit: float = TIME_LIMIT,
) -> None:
    """Raise `ValueError` if `Search` would not accept these options."""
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
            f"engine must be one of {list(ENGINES)}; got {engine!r}. Pass None for Operon where it "
            "is installed and PySR elsewhere."
        )
    number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
    if not (number and 0 < time_limit < math.inf):
        raise ValueError(
            f"time_limit must be a positive, finite number of seconds; got {time_limit!r}. "
            f"Leave it out for {TIME_LIMIT:g} s."
        )


class Search:
    """The formulas that were tried for one target, and the name of the engine that ran.

    Parameters
    ----------
    operators
        Names from ``+ - * / sin cos exp log sqrt tanh abs``; by default all.
    engine
        A key of `ENGINES`; by default Operon if it is installed, or else PySR if it starts.
    time_limit
        A cap in seconds. The work is set by a number of evaluations, so the same seed gives the
        same answer unless the cap is hit, which warns. Starting Julia comes on top.
    """

    def __init__(
        self,
        target: SearchTarget,
        *,
        operators: Sequence[str] | None = None,
        engine: str | None = None,
        time_limit: float = TIME_LIMIT,
        seed: int = 0,
    ) -> None:
        self.target, self._wanted, self._seconds, self._seed = target, engine, time_limit, seed
        allowed = tuple(name for name in OPERATORS if operators is None or name in operators)
        self._pool, self.engine, self._spent = Pool(target, allowed, math.inf), "none", 0.0
        level = sympy.Dummy()
        # 0 and a constant are always candidates.
        plain = [
            Formula.from_template(t, target.names, {level: 0.0}) for t in (sympy.S.Zero, level)
        ]
        self.plain = [found for formula in plain if (found := self._pool.add(formula))]

    def run(self, thorough: bool) -> "Search":
        """Take a first look, or search wider and longer."""
        pool, seconds = self._pool, self._seconds - self._spent
        # The matrices are small: more threads only compete, and change the rounding.
        with blas_threads(1):
            # The engine has half of the time, and the rest starts when it returns.
            front, spent = list[Formula](), 0.0
            if self.engine in ("none", "operon"):
                task = (self._wanted, max(seconds / 2, 1e-3), self._seed, thorough)
                front, self.engine, spent = _engine_front(self.target, tuple(pool.operators), *task)
                self._wanted = self._wanted if self.engine == "none" else self.engine
            started = time.monotonic() - spent  # Julia's start does not count
            pool.deadline = time.monotonic() + max(seconds - spent, seconds / 2)
            add_sums(pool, 1 + 2 * thorough)
            for formula in front:
                if not pool.expired:
                    pool.add(formula)
            ranked = pool.ranked()
            near = [found for found in ranked if thorough or found.score < ranked[0].score + _NEAR]
            templates = {formula.template for formula in front}
            evolved = [found for found in ranked if found.formula.template in templates]
            chosen = near[: _SIMPLIFIED * (1 + 2 * thorough)] + evolved[: None if thorough else 2]
            for found in dict.fromkeys(chosen):
                add_simpler(pool, found)
        self._spent += time.monotonic() - started
        if pool.expired or spent > seconds / 2:
            warn(
                f"The formula search reached its time limit of {self._seconds:g} s, so it may have "
                "missed formulas and the same seed may give another answer. Raise time_limit.",
                ConvergenceWarning,
            )
        return self

    @property
    def expired(self) -> bool:
        return self._spent > self._seconds

    def best(self, count: int) -> list[FormulaFit]:
        """At most so many distinct fits besides 0 and a constant, the most promising first."""
        others = shortlist(
            [found for found in self._pool.ranked() if found not in self.plain], count
        )
        return sorted([*self.plain, *others], key=lambda found: found.score)


def fit_curve(inputs: Mapping[str, np.ndarray], values: np.ndarray, **options: Any) -> Formula:
    """The best formula for one curve, `values` of shape (N,). The options are those of `Search`."""
    target = SearchTarget(inputs, np.asarray(values)[None], _CURVE_FREEDOM)
    return Search(target, **options).run(True).best(1)[0].formula


def _engine_front(
    target: SearchTarget,
    operators: tuple[str, ...],
    engine: str | None,
    seconds: float,
    seed: int,
    thorough: bool,
) -> tuple[list[Formula], str, float]:
    """Run an engine on a scaled copy of the target.

    Returns its front in the user's units, its name, and the seconds of its search.
    """
    variables = target.variables()
    if not variables or np.ptp(target.mean) == 0:
        return [], "none", 0.0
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
        thorough=thorough,
    )
    front, ran = _run(engine, task)

    symbols = [sympy.Symbol(name, real=True) for name in task.names]
    scaled = {x.name: x / float(scale) for x, scale in zip(symbols, scales)}
    meanings = {x: symbol - origin for x, (symbol, _, origin) in zip(symbols, variables)}
    formulas = []
    for text in front.formulas[: None if thorough or ran != "operon" else _SHORTEST]:
        try:
            expression = size * parse(text, scaled) + offset
            formulas += with_free_constants(expression, target.names, meanings)
        except (ValueError, TypeError, ArithmeticError):
            continue  # evolution also breeds members that overflow or are not real
    return formulas, ran, front.seconds


def _run(engine: str | None, task: Task) -> tuple[Front, str]:
    """The front of the engine that was asked for, or of the fastest that runs, and its name."""
    if engine is not None or operon_engine.is_installed():
        name = engine or "operon"
        return ENGINES[name](task), name
    remedy = (
        "It has wheels for x86-64 Linux and Apple silicon; elsewhere install the extra `pysr`, or "
        "pass engine='sums' to accept this."
    )
    if pysr_engine.is_installed():
        try:
            return ENGINES["pysr"](task), "pysr"
        except EngineError as error:
            remedy = str(error)
    warn(
        "pyoperon is not installed, so only sums of simple terms are searched, and nested "
        f"formulas are missed. {remedy}",
        SetupWarning,
    )
    return ENGINES["sums"](task), "sums"
