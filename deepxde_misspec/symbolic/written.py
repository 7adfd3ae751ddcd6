"""The equations as the user wrote them, as they bear on one term that formulas are sought for."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy.optimize import least_squares
from sympy.core.function import AppliedUndef

from .._messages import listed
from ..expression.typeset import Text, leading_derivative, solved
from ..linalg.arrays import Array, rms
from .formulas.knowledge import OwnTerm


@dataclass(frozen=True, eq=False)
class Written:
    equations: list[sympy.Expr]  # as in `model.equations`
    coordinates: tuple[str, ...]
    meanings: dict[sympy.Symbol, sympy.Expr]  # of each input, in the equations' terms
    replaced: sympy.Expr  # the part of a residual whose place the formulas take
    shares: dict[int, float]  # the term's factor in each equation that has it
    values: dict[sympy.Symbol, float]  # of the parameters that all runs share
    free: dict[str, Any]  # those of them that are single numbers without a prior, by name
    named: bool  # whether the user has named the outputs

    def renamed(self, expression: sympy.Expr) -> sympy.Expr:
        """Outputs that have no names of the user's take those of the inputs that they are."""
        x = tuple(map(sympy.Symbol, self.coordinates))
        plain = {meaning: s for s, meaning in self.meanings.items() if self._is_output(meaning)}
        names = {meaning: sympy.Function(symbol.name)(*x) for meaning, symbol in plain.items()}
        return expression if self.named else expression.xreplace(names)

    def place(self, indices: Iterable[int]) -> str:
        """As in "the equation for dS/dt", if each is solved for its own; else "equation 0"."""
        indices = sorted(indices)
        noun = "equations" if indices[1:] else "equation"
        sides = [solved(self.renamed(equation), self.coordinates)[0] for equation in self.equations]
        named = all(isinstance(side, sympy.Derivative) for side in sides)
        if named and indices[-1] < len(set(sides)) == len(sides):
            return f"the {noun} for {listed([Text(self.coordinates)(sides[i]) for i in indices])}"
        return f"{noun} {listed(list(map(str, indices)))}"

    def inputs_of(self, outputs: Iterable[str]) -> set[str]:
        """The inputs that depend on any of these outputs."""
        functions = list(map(sympy.Function, outputs))
        return {symbol.name for symbol, meaning in self.meanings.items() if meaning.has(*functions)}

    def in_inputs(self, expression: sympy.Expr) -> sympy.Expr:
        """With each input's symbol in the place of what it is a multiple of."""
        known = {atom: atom for atom in expression.atoms(sympy.Derivative)}
        for symbol, meaning in self.meanings.items():
            factor, rest = meaning.as_coeff_Mul()
            known[rest] = symbol / factor
        return expression.xreplace(known)

    @cached_property
    def _residuals(self) -> list[sympy.Expr]:
        """In the inputs, and without the replaced part."""
        return [
            self.in_inputs(equation - _exact(self.shares.get(index, 0)) * self.replaced)
            for index, equation in enumerate(self.equations)
        ]

    def _is_of_inputs(self, expression: sympy.Expr) -> bool:
        known = expression.free_symbols <= {*self.meanings, *self.values}
        return known and not expression.has(AppliedUndef, sympy.Derivative)

    def _in_the_place(self, parts: list[sympy.Expr]) -> sympy.Expr | None:
        """The term that has these parts in the equations, if one could."""
        first, share = next(iter(self.shares.items()))
        term = parts[first] / _exact(share)
        gaps = (part - _exact(self.shares.get(i, 0)) * term for i, part in enumerate(parts))
        return term if self._is_of_inputs(term) and not any(map(sympy.expand_mul, gaps)) else None

    @cached_property
    def own_terms(self) -> list[OwnTerm]:
        """The terms of the corrected equation that are functions of the inputs."""
        tables = [
            {
                term / _exact(share)
                for term in sympy.Add.make_args(sympy.expand_mul(self._residuals[i]))
            }
            for i, share in self.shares.items()
        ]
        found = []
        for term in sympy.ordered(set.intersection(*tables) if tables else ()):
            factor, shape = term.as_independent(*self.meanings, as_Add=False)
            if self._is_of_inputs(term) and shape.free_symbols & set(self.meanings):
                inner = {p: float(self.values[p]) for p in shape.free_symbols - set(self.meanings)}
                found.append(OwnTerm(factor, sympy.nsimplify(shape, rational=True), inner))
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Without the functions that SymPy has compiled, which are made again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _effects(self) -> dict[str, Any]:
        """For each parameter whose change acts as a term could, that term as a function."""
        found = {}
        for name in self.free if self.shares else ():
            term = self._in_the_place(
                [residual.diff(sympy.Symbol(name)) for residual in self._residuals]
            )
            if term is not None and term != 0 and not term.has(sympy.DiracDelta):
                found[name] = sympy.lambdify([*self.meanings, *self.values], term, dummify=True)
        return found

    def effects(self, columns: list[Array], values: Mapping | None = None) -> dict[str, Array]:
        """What a unit change of each such parameter adds to the term, at these inputs."""
        numbers = [np.float64((values or self.values)[symbol]) for symbol in self.values]
        with np.errstate(all="ignore"):
            return {
                name: np.nan_to_num(effect(*columns, *numbers) + 0 * columns[0], posinf=0, neginf=0)
                for name, effect in self._effects.items()
            }

    @cached_property
    def _parametric(self) -> Any:
        """The part of the equation that those parameters act in, as a function like the effects."""
        index, share = next(iter(self.shares.items()))
        moved, terms = (
            set(map(sympy.Symbol, self._effects)),
            sympy.Add.make_args(sympy.expand_mul(self._residuals[index])),
        )
        part = sympy.Add(
            *(term for term in terms if term.free_symbols & moved and self._is_of_inputs(term))
        )
        return sympy.lambdify([*self.meanings, *self.values], part / share, dummify=True)

    def absorbing(
        self, columns: list[Array], curve: Array, values: Mapping, bounds: Mapping[str, Array]
    ) -> dict[str, float]:
        """The values within their bounds at which those parameters add most nearly this curve."""
        effects, known = self.effects(columns, values), {s: float(values[s]) for s in self.values}
        if (
            not (names := [name for name, effect in effects.items() if effect.any()])
            or not curve.any()
        ):
            return {}
        start = np.array([known[sympy.Symbol(name)] for name in names])
        units = np.array([rms(curve) / rms(effects[name]) for name in names])

        def part(steps: Array) -> Array:
            moved = known | dict(zip(map(sympy.Symbol, names), start + units * steps))
            return self._parametric(*columns, *moved.values()) + 0 * curve

        # They stop short of a bound, from which a fit would hardly get away.
        room = 0.99 * (np.array([bounds[name] for name in names]).T - start) / units
        room = np.minimum(room[0], -1e-12), np.maximum(room[1], 1e-12)
        with np.errstate(all="ignore"), suppress(ValueError):
            goal = part(0 * start) + curve
            found = least_squares(
                lambda value: (part(value) - goal) / rms(curve), 0 * start, bounds=room, max_nfev=30
            )
            return dict(zip(names, start + units * found.x))
        return {}

    @cached_property
    def kept_positive(self) -> list[tuple[list[str], float]]:
        """For each first-order equation, the inputs with which its rate vanishes.

        Its own state is the first of them. Each list comes with the term's sign in that rate.
        """
        found = []
        for index, share in self.shares.items():
            residual = self.equations[index]
            rate = leading_derivative(residual, self.coordinates)
            if rate is None or rate.derivative_count > 1:
                continue
            state, factor = self.in_inputs(rate.expr), residual.coeff(rate).xreplace(self.values)
            rest = (
                self._residuals[index].xreplace({self.in_inputs(rate): sympy.S.Zero}).subs(state, 0)
            )
            sources = sorted(rest.free_symbols & set(self.meanings), key=str)
            if (
                state in self.meanings
                and sympy.S(factor).is_number
                and rest.subs(dict.fromkeys(sources, 0)) == 0
            ):
                found.append(
                    (
                        [function.name for function in (state, *sources)],
                        -float(sympy.sign(share * factor)),
                    )
                )
        return found

    @cached_property
    def without_origin(self) -> set[str]:
        """The inputs that are like a position: the equations hold only their rates of change."""
        rates = {atom for residual in self.equations for atom in residual.atoms(sympy.Derivative)}
        plain = sympy.Tuple(*self.equations).xreplace(
            {rate: sympy.Dummy() for rate in rates if self._is_output(rate.expr)}
        )
        time = sympy.Symbol(self.coordinates[-1])
        return {
            symbol.name
            for symbol, meaning in self.meanings.items()
            if self._is_output(meaning)
            and meaning.diff(time, 2) in rates
            and not plain.has(meaning)
        }

    def _is_output(self, node: sympy.Expr) -> bool:
        return isinstance(node, AppliedUndef) and tuple(map(str, node.args)) == self.coordinates

    @property
    def sign(self) -> float:
        """That with which the term stands on the right side of its first equation."""
        for index, share in self.shares.items():
            rate = leading_derivative(self.equations[index], self.coordinates)
            factor = sympy.S(self.equations[index].coeff(rate).xreplace(self.values) if rate else 0)
            return -float(np.sign(share * float(factor))) if factor.is_number and factor else 1.0
        return 1.0

    def terms(self, formula: sympy.Expr) -> dict[int, sympy.Expr]:
        """What a formula adds to each residual, in the inputs' symbols."""
        term = formula - self.in_inputs(self.replaced)
        return {index: _exact(share) * term for index, share in self.shares.items()}

    def corrected(self, equations: list[sympy.Expr], formula: sympy.Expr) -> list[sympy.Expr]:
        term = formula.xreplace(self.meanings) - self.replaced
        return [
            equation + _exact(self.shares.get(i, 0)) * term for i, equation in enumerate(equations)
        ]


def numbers_of(parameters: Mapping[str, Any]) -> dict[sympy.Symbol, float]:
    """By the symbols that `model.equations` has for them."""
    return {
        sympy.Symbol(f"{name}{list(place) or ''}"): sympy.Float(entry)
        for name, value in parameters.items()
        for place, entry in np.ndenumerate(value)
    }


def _exact(share: float) -> sympy.Expr:
    return sympy.Integer(int(share)) if share % 1 == 0 else sympy.Float(share)
