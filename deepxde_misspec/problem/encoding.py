"""A problem as plain data and arrays, which a file can hold. Reading it runs no code."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..expression.graph import Node, ordered
from .basis import Piece
from .value import Basis, Log, Problem, Run, Sensor, State, Term, Unknown

_KINDS = {own.__name__: own for own in (Basis, Log, Problem, Run, Sensor, State, Term, Unknown)}


def encoded(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """What JSON can hold, and the arrays. All those of one type stand in one."""
    nodes: dict[Node, list[Any]] = {}
    arrays: dict[str, list[Any]] = {"f": [np.zeros(0)], "i": [np.zeros(0, np.int64)]}

    def node_index(root: Node) -> int:
        for node in ordered([root]) if root not in nodes else ():
            if node not in nodes:
                nodes[node] = [len(nodes), node.op, [nodes[a][0] for a in node.args], node.data]
        return nodes[root][0]

    def plain(own: Any) -> Any:
        if isinstance(own, Node):
            return {"node": node_index(own)}
        if isinstance(own, np.ndarray):
            kind = "f" if own.dtype.kind == "f" else "i"
            arrays[kind].append(own.ravel())
            return {"array": kind, "shape": own.shape}
        if isinstance(own, Piece):
            return {"piece": own}
        if type(own).__name__ in _KINDS:
            given = {f.name: getattr(own, f.name) for f in fields(own)}
            return {"kind": type(own).__name__, "fields": {n: plain(v) for n, v in given.items()}}
        if isinstance(own, tuple):
            return list(map(plain, own))
        return own.item() if isinstance(own, np.generic) else own

    header = {"value": plain(problem), "nodes": [own[1:] for own in nodes.values()]}
    return header, {kind: np.concatenate(array) for kind, array in arrays.items()}


def decoded(header: dict[str, Any], arrays: dict[str, Any]) -> Problem:
    nodes, used = list[Node](), {"f": 0, "i": 0}

    def value(own: Any) -> Any:
        if isinstance(own, list):
            return tuple(map(value, own))
        if not isinstance(own, dict):
            return own
        if "node" in own:
            return nodes[own["node"]]
        if "piece" in own:
            return Piece(*value(own["piece"]))
        if kind := own.get("array"):
            start, used[kind] = used[kind], used[kind] + int(np.prod(own["shape"]))
            return arrays[kind][start : used[kind]].reshape(own["shape"])
        return _KINDS[own["kind"]](**{name: value(v) for name, v in own["fields"].items()})

    for op, args, data in header["nodes"]:
        nodes.append(Node(op, [nodes[index] for index in args], value(data)))
    return value(header["value"])
