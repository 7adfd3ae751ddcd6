"""The user's own hypotheses: read them, and find a start for their constants."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from ..formulas.formula import FUNCTIONS, Formula
from ..formulas.parse import parse
from .fitting import FormulaFit, amplitudes, fit
from .target import SearchTarget

_TRIES, _FITTED = 1500, 8  # random starts for a form's constants, and the best that are fitted


def as_forms(forms: Any, inputs: Sequence[str]) -> list[Formula]:
    """The user's `forms` argument. Any name that is not an input is a constant."""
    listed = [forms] if isinstance(forms, str | sympy.Basic) else [] if forms is None else forms
    if not isinstance(listed, list | tuple):
        raise TypeError(f"`forms` is {forms!r}; expected a list, such as ['a*u/(b + u)'].")
    found = []
    for form in listed:
        try:
            template = _template(form)
            names = sorted({symbol.name for symbol in template.free_symbols} - set(inputs))
            constants = tuple(map(sympy.Symbol, names))
            found.append(Formula(template, tuple(inputs), constants, (1.0,) * len(names), True))
            with np.errstate(all="ignore"):
                found[-1].evaluate([np.ones(1)] * len(inputs), list(np.ones(len(names))))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"`forms` holds {form!r:.200}. {error} Write arithmetic, powers and "
                f"{', '.join(FUNCTIONS)} of the inputs {tuple(inputs)} and of constants."
            ) from None
    return list({formula.template: formula for formula in found}.values())


def _template(form: Any) -> sympy.Expr:
    if isinstance(form, sympy.Expr):  # symbols that carry assumptions are other symbols
        return form.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in form.free_symbols})
    if not isinstance(form, str):
        raise TypeError("Expected text or a SymPy expression.")
    # Python's parser refuses lambda and k₁, and would read µ as μ. So it sees none of the names.
    symbols: dict[str, sympy.Expr] = {"pi": sympy.pi}

    def hidden(match: re.Match) -> str:
        if match[0] in FUNCTIONS or match[0] == "pi" or match[0][0] in "0123456789.":
            return match[0]
        symbols[key := f"_{len(symbols)}"] = sympy.Symbol(match[0])
        return key

    try:
        return parse(re.sub(r"[0-9.]+(?:[eE][-+]?\d+)?|\w+", hidden, form), symbols, stated=True)
    except ValueError as error:
        raise ValueError(
            re.sub(r"_\d+", lambda m: str(symbols.get(m[0], m[0])), str(error))
        ) from None


def fitted(form: Formula, target: SearchTarget) -> FormulaFit | None:
    """The best fit from many starts, on the scales of the inputs and their squares and inverses."""
    rng, linear = np.random.default_rng(0), amplitudes(form)
    sizes = [size for c in target.columns for size in (abs(c).max(), np.ptp(c)) if size > 0]
    size = float(abs(target.mean).max()) or 1.0
    scales = [1.0, 1.0, size, *(size**power for size in sizes for power in (1, 1, -1, -1, 2, -2))]
    shape = (_TRIES, len(form.constants))
    starts = rng.choice(scales, shape) * 10 ** rng.normal(0, 0.6, shape)
    starts *= rng.choice([1, 1, -1], shape)
    starts[:, linear] = 0.0

    def curves(values: np.ndarray) -> np.ndarray:
        found = form.evaluate(target.columns, list(values.T[:, :, None]))
        return np.broadcast_to(found, (_TRIES, len(target.mean)))

    with np.errstate(all="ignore"):
        rest = curves(starts)
        left = target.whiten(target.mean - rest)
        axes: list[np.ndarray] = []
        for index in linear:  # each start's amplitudes are projected out, by Gram and Schmidt
            axis = target.whiten(curves(starts + np.eye(shape[1])[index]) - rest)
            for other in axes:
                axis = axis - np.sum(axis * other, 1, keepdims=True) * other
            axes.append(axis / np.linalg.norm(axis, axis=1, keepdims=True))
            left = left - np.sum(left * axes[-1], 1, keepdims=True) * axes[-1]
        misfits = np.nan_to_num(np.sum(left**2, axis=1), nan=np.inf, posinf=np.inf)
    best = starts[np.argsort(misfits)[: _FITTED if len(linear) < shape[1] else 1]]
    fits = [fit(replace(form, values=tuple(start)), target) for start in best]
    return min(filter(None, fits), key=lambda found: found.score, default=None)
