"""A problem as plain data and arrays, which a file can hold. Reading it runs no code."""

from dataclasses import fields
from typing import Any

import numpy as np

from ..expression.graph import Node, ordered
from .basis import Piece
from .value import Basis, Log, Problem, Run, Sensor, State, Term, Unknown

_KINDS = {kind.__name__: kind for kind in (Basis, Log, Problem, Run, Sensor, State, Term, Unknown)}


def encoded(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """What JSON can hold, and the arrays. All those of one type stand in one."""
    nodes: dict[Node, list[Any]] = {}
    arrays: dict[str, list[Any]] = {"f": [np.zeros(0)], "i": [np.zeros(0, np.int64)]}

    def node_index(root: Node) -> int:
        for node in ordered([root]) if root not in nodes else ():
            if node not in nodes:
                nodes[node] = [len(nodes), node.op, [nodes[a][0] for a in node.args], node.data]
        return nodes[root][0]

    def plain(item: Any) -> Any:
        if isinstance(item, Node):
            return {"node": node_index(item)}
        if isinstance(item, np.ndarray):
            kind = "f" if item.dtype.kind == "f" else "i"
            arrays[kind].append(item.ravel())
            return {"array": kind, "shape": item.shape}
        if isinstance(item, Piece):
            return {"piece": item}
        if type(item).__name__ in _KINDS:
            given = {f.name: getattr(item, f.name) for f in fields(item)}
            return {"kind": type(item).__name__, "fields": {n: plain(v) for n, v in given.items()}}
        if isinstance(item, tuple):
            return list(map(plain, item))
        return item.item() if isinstance(item, np.generic) else item

    header = {"value": plain(problem), "nodes": [entry[1:] for entry in nodes.values()]}
    return header, {kind: np.concatenate(array) for kind, array in arrays.items()}


def decoded(header: dict[str, Any], arrays: dict[str, Any]) -> Problem:
    nodes, used = list[Node](), {"f": 0, "i": 0}

    def value(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(value, item))
        if not isinstance(item, dict):
            return item
        if "node" in item:
            return nodes[item["node"]]
        if "piece" in item:
            return Piece(*value(item["piece"]))
        if kind := item.get("array"):
            start, used[kind] = used[kind], used[kind] + int(np.prod(item["shape"]))
            return arrays[kind][start : used[kind]].reshape(item["shape"])
        return _KINDS[item["kind"]](**{name: value(v) for name, v in item["fields"].items()})

    for op, args, data in header["nodes"]:
        nodes.append(Node(op, [nodes[index] for index in args], value(data)))
    return value(header["value"])
