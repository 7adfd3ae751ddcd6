"""The size of each parameter and state, by dimensional analysis of the equations.

Terms that are added have like sizes, and the argument of a function is about one. In logarithms
those are linear equations. Their least-squares solution changes with the units as it should.
"""

from dataclasses import dataclass

import numpy as np

from ..expression.graph import COMPARISONS, Node, ordered
from ..linalg.arrays import Array, rms
from .first_order import first_order
from .value import Problem

_ALIKE = ("add", "subtract", "maximum", "minimum", "largest", "smallest", "mod")
_SAME = ("negative", "abs", "stop_gradient")
_SLOWEST = 1 / 3  # of a record: the time in which a ramp changes by its standard deviation
_KNOWN = 10.0  # the weight of what is measured or guessed, against a balance of terms


@dataclass(frozen=True)
class Magnitudes:
    parameters: Array
    variables: Array  # of the first-order system


def magnitudes(problem: Problem, guessed: bool = True) -> Magnitudes:
    """With `guessed`, the user's guesses count as known sizes. No term may be a basis."""
    system, balance = first_order(problem.corrected), _Balance(problem)
    readings = problem.readings
    sizes = balance.of(
        [*(s.residual for s in problem.corrected), *system.starts, *system.variables, *readings]
    )
    for variable, start in zip(system.variables, system.starts):
        balance.equate(sizes[variable], sizes[start])
    sensors, values = problem.stacked("sensors"), problem.stacked("values")
    lengths = np.concatenate(
        [0 * r.times if r.windows is None else r.windows for r in problem.runs]
    )
    values = values / np.where(lengths, lengths, 1.0)
    for index, reading in enumerate(readings):
        if (measured := values[sensors == index]).any():
            balance.equate(sizes[reading], balance.known(rms(measured)), _KNOWN)
    for index, unknown in enumerate(problem.parameters):
        if guessed and unknown.guess:
            balance.equate(balance.free(index), balance.known(unknown.guess), _KNOWN)
    solution = balance.solved()
    found = [sizes[variable] @ solution for variable in system.variables]  # type: ignore[operator]
    return Magnitudes(np.exp(solution[: len(problem.parameters)]), np.exp(found))


def time_scale(problem: Problem) -> float:
    """The time in which the measurements change by their own spread: 1 / ω, for an oscillation."""
    slowest = _SLOWEST * (max(run.times[-1] - run.start for run in problem.runs) or 1.0)
    found = [
        min(_range_of(run.times[rows], run.values[rows]), slowest)
        for run in problem.runs
        for rows in (run.sensors == index for index in np.unique(run.sensors))
    ]
    return float(np.median(found)) or slowest


def _range_of(times: Array, values: Array) -> float:
    """Where the variogram is halfway from its nugget to its sill; infinity if noise hides that."""
    if len(values) < 12 or not (nugget := np.mean(np.diff(values) ** 2)) < 1.4 * values.var():
        return np.inf
    lag, halfway = 2, values.var() + nugget / 2
    while lag < len(values) / 2:
        if np.mean((values[lag:] - values[:-lag]) ** 2) > halfway:
            return float(np.median(times[lag:] - times[:-lag]))
        lag += lag // 2
    return np.inf


class _Balance:
    """A size is linear in the logarithms of the parameters, the states and e. Zero has none."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.time = time_scale(problem)
        self.basis = np.eye(len(problem.parameters) + len(problem.states) + 1)
        self.rows = [0 * self.basis[0]]

    def free(self, index: int) -> Array:
        return self.basis[index]

    def known(self, size: float) -> Array | None:
        return np.log(abs(size)) * self.basis[-1] if size and np.isfinite(size) else None

    def equate(self, one: Array | None, other: Array | None, weight: float = 1.0) -> None:
        if one is not None and other is not None:
            self.rows.append(weight * (one - other))

    def solved(self) -> Array:
        """Sizes that nothing fixes are one."""
        rows = np.array(self.rows)
        return np.r_[np.linalg.lstsq(rows[:, :-1], -rows[:, -1], 1e-9)[0], 1.0]

    def of(self, roots: list[Node]) -> dict[Node, Array | None]:
        sizes: dict[Node, Array | None] = {}
        for node in ordered(roots):
            args = [sizes[arg] for arg in node.args]
            sizes[node] = self._operation(node, args) if args else self._leaf(node)
        return sizes

    def _leaf(self, node: Node) -> Array | None:
        runs = self.problem.runs
        match node.op, node.data:
            case "value", index:
                return self.free(index)
            case "jet", (state, (order,)):
                rate = -order * np.log(self.time) * self.basis[-1]
                return self.free(len(self.problem.parameters) + state) + rate
            case "input", column:
                return self.known(rms(np.concatenate([run.inputs[column].values for run in runs])))
            case "coordinate", _:
                return self.known(np.mean([np.mean(abs(run.times)) for run in runs]) or 1.0)
        return self.known(node.data)

    def _operation(self, node: Node, args: list[Array | None]) -> Array | None:
        one, (a, b) = 0 * self.basis[0], (args[0], args[-1])
        if node.op in (*_ALIKE, *COMPARISONS, "where"):
            terms = [argument for argument in args[node.op == "where" :] if argument is not None]
            for term in terms[1:]:
                self.equate(terms[0], term)
            return one if node.op in COMPARISONS else np.mean(terms, axis=0) if terms else None
        if node.op == "sign":
            return one
        if a is None or b is None:
            return None
        match node.op:
            case "multiply" | "scaled":
                return a + b
            case "divide":
                return a - b
            case "sqrt":
                return a / 2
            case "power" if node.args[1].op == "constant":
                return a * node.args[1].data
            case "power":  # the exponent is about one
                self.equate(b, one, _KNOWN)
                return a
            case "log":  # it often takes a quantity that has units
                self.equate(a, one, 1 / _KNOWN)
                return one
        if node.op in _SAME:
            return a
        self.equate(a, one)
        return one
