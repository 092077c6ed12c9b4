"""A declaration as plain JSON values, and back. Saved fits hold this, so its layout must stay readable.

Expressions share one list of nodes: a number, ["symbol", name], or [operation, operand, ...] with the
positions of earlier nodes as operands. Reading it runs no code.
"""

import math
from dataclasses import fields, is_dataclass
from typing import Any

import casadi as ca

from amle.symbolic import learned, parts, quantities
from amle.symbolic.graphs import nodes
from amle.symbolic.laws import Law
from amle.symbolic.tape import NAME_OF, operation_name

RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        learned.Learned,
        parts.Declaration,
        parts.Input,
        parts.Parameter,
        parts.State,
        parts.Steady,
        parts.Algebraic,
        parts.Output,
        parts.Delay,
        parts.Jump,
        quantities.Normal,
        quantities.Unknown,
    )
}


def encode(declaration: parts.Declaration) -> dict[str, Any]:
    # The symbols come first, so that every node met later is a number or an operation.
    symbols = [declaration.time, *(part.symbol for part in declaration.variables)]
    index = {symbol.element_hash(): k for k, symbol in enumerate(symbols)}
    graph: list[Any] = [["symbol", symbol.name()] for symbol in symbols]

    def plain(value: Any) -> Any:
        if isinstance(value, ca.SX):
            for node in nodes([value]):
                if node.element_hash() not in index:
                    index[node.element_hash()] = len(graph)
                    operands = [index[node.dep(k).element_hash()] for k in range(node.n_dep())]
                    graph.append([operation_name(node.op()), *operands] if operands else plain(float(node)))
            return {"node": index[value.element_hash()]}
        if is_dataclass(value):
            members = {item.name: plain(getattr(value, item.name)) for item in fields(value)}
            return {"record": type(value).__name__, **members}
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):  # strict JSON has no infinity
            return {"float": str(value)}
        return value.item() if hasattr(value, "item") else value  # NumPy's scalars become Python's

    return {"declaration": plain(declaration), "nodes": graph}


def decode(stored: dict[str, Any]) -> parts.Declaration:
    operations = {name: operation for operation, name in NAME_OF.items()}
    graph: list[ca.SX] = []

    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(restored(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "node" in value:
            return graph[value["node"]]
        if "float" in value:
            return float(value["float"])
        return (RECORDS | Law.by_name)[value["record"]](
            **{key: restored(item) for key, item in value.items() if key != "record"}
        )

    for node in stored["nodes"]:
        if not isinstance(node, list):
            graph.append(ca.SX(restored(node)))
        elif node[0] == "symbol":
            graph.append(ca.SX.sym(node[1]))
        else:
            build = ca.SX.unary if len(node) == 2 else ca.SX.binary
            graph.append(build(operations[node[0]], *(graph[k] for k in node[1:])))
    return restored(stored["declaration"])
