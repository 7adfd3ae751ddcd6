"""A problem's expressions in SymPy's form, under the user's names."""

from collections.abc import Sequence

import sympy

from ..expression.graph import Node, rewritten
from ..expression.symbols import Names, as_sympy
from .statement import Statement, in_run
from .value import Problem


def in_symbols(
    statement: Statement, problem: Problem, nodes: Sequence[Node], run: int = 0
) -> list[sympy.Expr]:
    """As one run has them. A term that is called stays an undefined function."""

    def keyed(node: Node, _: list[Node]) -> Node | None:
        return Node("unknown", data=(-1, node.data)) if node.op == "value" else None

    run_names = statement.names_in(run)
    names = [(p.names[run] if p.names else p.name) for p in problem.parameters]
    unknowns = {-1: [run_names.get(name, name) for name in names]} | {
        index: term.name for index, term in enumerate(problem.terms)
    }
    states = [state.name for state in problem.states]
    return as_sympy(
        rewritten(in_run(problem, run, list(nodes)), keyed),
        Names([problem.time], states, problem.inputs, True, unknowns),
        statement.real,
    )
