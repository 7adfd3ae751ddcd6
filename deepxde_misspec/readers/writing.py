"""Any problem as text that `ode` would read, and further text in that problem's names."""

from dataclasses import replace

import numpy as np

from ..expression.graph import Node, constant, ordered, rewritten
from ..expression.parser import hint, parse_expression
from ..problem.first_order import first_order
from ..problem.value import TIME, Problem, derivative, logged, parameter

# Each with how tightly it binds.
_SIGNS = {
    "less": (" < ", 0),
    "less_equal": (" <= ", 0),
    "add": (" + ", 1),
    "subtract": (" - ", 1),
    "multiply": ("*", 2),
    "scaled": ("*", 2),
    "divide": ("/", 2),
    "power": ("^", 3),
}
_CALLED = {"maximum": "max", "largest": "max", "minimum": "min", "smallest": "min"}
_ATOM = 4  # the precedence of what needs no brackets


def _leaves(problem: Problem) -> dict[str, Node]:
    found = {"t": TIME, problem.time: TIME}
    found |= {name: logged(index) for index, name in enumerate(problem.inputs) if name}
    found |= {unknown.name: parameter(index) for index, unknown in enumerate(problem.parameters)}
    return found | {state.name: derivative(index) for index, state in enumerate(problem.states)}


def parsed_in(problem: Problem, text: str) -> Node:
    """A sensor's name stands for what it should read."""
    known = {"pi": constant(np.pi)} | {s.name: s.nominal or s.reading for s in problem.sensors}
    known, line = known | _leaves(problem), parse_expression(text, problem.time, "operator")

    def rule(node: Node, _: list[Node]) -> Node | None:
        if node.op not in ("name", "at"):
            return None
        name, order = node.data[:2]
        if node.op == "at" or name not in known or (order and known[name].op != "jet"):
            raise line.error(f"the equations have no such {name!r}.{hint(name, known)}", name)
        return derivative(known[name].data[0], order) if order else known[name]

    return rewritten([line.right], rule)[0]


def lines_of(problem: Problem) -> list[str]:
    """The equations, the initial values that are not fitted, and what is measured.

    An unknown function stands as a call, which `ode` does not read.
    """
    added = zip(problem.states, problem.discrepancies)
    system = first_order(tuple(replace(s, residual=s.residual + term) for s, term in added))
    start = problem.runs[0].start
    names = {node: name for name, node in _leaves(problem).items()}
    rates, lines = dict(zip(system.variables, system.rates)), []
    for index, state in enumerate(problem.states):
        order = len(state.starts)
        left = f"d{state.name}/dt" if order == 1 else f"d{order}{state.name}/dt{order}"
        lines.append(f"{left} = {_written(problem, rates[derivative(index, order - 1)], names)}")
    for variable, initial in zip(system.variables, (x for s in problem.states for x in s.starts)):
        if initial.op != "value" or problem.parameters[initial.data].name in problem.reported:
            given = _written(problem, initial, names)
            lines.append(f"{_written(problem, variable, names)}({start:g}) = {given}")
    readings = {s.name: _written(problem, s.reading, names) for s in problem.sensors}
    return lines + [
        f"{name} = {reading}"
        for name, reading in readings.items()
        if reading != name and (name.isidentifier() or reading not in names.values())
    ]


def _written(problem: Problem, root: Node, names: dict[Node, str]) -> str:
    texts: dict[Node, tuple[str, int]] = {}

    def part(node: Node, least: float) -> str:
        text, binds = texts[node]
        return text if binds >= least else f"({text})"

    for node in ordered([root]):
        if node.op == "jet":
            texts[node] = problem.states[node.data[0]].name + "'" * node.data[1][0], _ATOM
        elif node.op == "constant":
            texts[node] = f"{node.data:.15g}", _ATOM if node.data >= 0 else 2
        elif node.op == "negative":
            texts[node] = f"-{part(node.args[0], 2)}", 2
        elif node.op == "multiply" and node.args[0] == constant(-1):
            texts[node] = f"-{part(node.args[1], 2)}", 2
        elif node.op == "add" and (right := texts[node.args[1]][0]).startswith("-"):
            texts[node] = f"{part(node.args[0], 1)} - {right[1:]}", 1
        elif node.op in _SIGNS:
            sign, binds = _SIGNS[node.op]
            left = part(node.args[0], binds + (binds in (0, 3)))
            texts[node] = left + sign + part(node.args[1], binds + 1), binds
        elif node.args:
            arguments = ", ".join(part(argument, 0) for argument in node.args)
            name = problem.terms[node.data].name if node.op == "function" else node.op
            texts[node] = f"{_CALLED.get(name, name)}({arguments})", _ATOM
        else:  # an input without a name holds a number for each run
            texts[node] = names.get(node, f"input{node.data}"), _ATOM
    return texts[root][0]
