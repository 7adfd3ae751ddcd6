"""The file of `Hypotheses`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from .. import _archive
from .._archive import Arrays, PathLike
from ..model.integrated import unpacked
from ..posterior.samples import Samples
from ..posterior.shooting.posterior import with_draws
from ..problem.encoding import decoded
from ..readers.text_statement import TextStatement
from .results import Hypotheses, Hypothesis
from .sources import Fitted, Source, Stored, Summary

KIND = "set of hypotheses"


def save(members: list[tuple[Summary, Source]], untried: Sequence[str], path: PathLike) -> None:
    _archive.write(path, KIND, *packed(members, untried))


def loaded(path: PathLike) -> Hypotheses:
    header, arrays = _archive.read(path, KIND)
    try:
        return restored(header, arrays)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}); expected a {KIND} as `save` writes it. Save it anew."
        ) from None


def packed(
    members: list[tuple[Summary, Source]], untried: Sequence[str]
) -> tuple[dict[str, Any], Arrays]:
    headers, arrays = [], Arrays()
    for index, (summary, source) in enumerate(members):
        header: dict[str, Any] = {"summary": asdict(summary), "rms": source.rms}
        if isinstance(source, Fitted):
            header["posterior"], stored = source.posterior.packed()
        else:
            header["equations"] = list(map(_as_tree, source.equations))
            header["parameters"] = list(source.parameters)
            stored = {str(i): samples.draws for i, samples in enumerate(source.parameters.values())}
        headers.append(header)
        arrays |= _archive.nested(str(index), stored)
    return {"hypotheses": headers, "untried": list(untried)}, arrays


def restored(header: dict[str, Any], arrays: Arrays) -> Hypotheses:
    members = (
        _member(entry, _archive.under(str(index), arrays))
        for index, entry in enumerate(header["hypotheses"])
    )
    return Hypotheses(list(members), header["untried"])


def _member(header: dict[str, Any], arrays: Arrays) -> Hypothesis:
    fields: dict[str, Any] = {
        n: tuple(field) if isinstance(field, list) else field
        for n, field in header["summary"].items()
    }
    if fitted := header.get("posterior"):
        statement = TextStatement(decoded(fitted["problem"], _archive.under("problem", arrays)))
        posterior = with_draws(unpacked(statement, fitted, arrays), fitted, arrays)
        return Hypothesis(Summary(**fields), Stored(posterior, header["rms"]))
    parameters = {name: Samples(arrays[str(i)]) for i, name in enumerate(header["parameters"])}
    equations = list(map(_from_tree, header["equations"]))
    return Hypothesis(Summary(**fields), Source(equations, parameters, header["rms"]))


# All that a file may name, so that reading one runs no code of its choosing.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Derivative, sympy.Tuple, sympy.Piecewise),
        *(sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge, sympy.Eq, sympy.Ne, sympy.Max, sympy.Min),
        *(sympy.Abs, sympy.Mod, sympy.sign, sympy.floor, sympy.ceiling, sympy.exp, sympy.log),
        *(sympy.sin, sympy.cos, sympy.tan, sympy.sinh, sympy.cosh, sympy.tanh, sympy.erf),
        *(sympy.erfc, sympy.asin, sympy.acos, sympy.atan, sympy.atan2, sympy.asinh, sympy.acosh),
        sympy.atanh,
    )
} | {"ExprCondPair": sympy.Tuple, "Rational": sympy.Rational}


def _as_tree(node: Any) -> Any:
    """A name is a symbol, and a list is a class or an undefined function with its arguments."""
    if isinstance(node, sympy.logic.boolalg.BooleanAtom):
        return bool(node)
    if node.is_Symbol:
        return node.name
    if node.is_Rational:
        return ["Rational", int(node.p), int(node.q)]
    if not node.args:
        return float(node)
    name = type(node).__name__
    known = name in _CLASSES and not isinstance(node, AppliedUndef)
    return [name if known else [name], *map(_as_tree, node.args)]


def _from_tree(tree: Any) -> Any:
    if isinstance(tree, str):
        return sympy.Symbol(tree)
    if not isinstance(tree, list):
        return sympy.S(tree)
    head, *arguments = tree
    make = sympy.Function(str(head[0])) if isinstance(head, list) else _CLASSES[head]
    return make(*map(_from_tree, arguments))
