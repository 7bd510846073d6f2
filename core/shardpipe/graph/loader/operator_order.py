"""Putting a graph's nodes in an order that is good to cut: one that keeps few tensors live."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from onnx import GraphProto, NodeProto

from shardpipe.graph.ir.nodes import (
    Names,
    bodies,
    constant_nodes,
    nested,
    reads,
    value_names,
    writes,
)
from shardpipe.graph.ir.protobuf_scanner import MalformedError


def sort_nodes(graph: GraphProto) -> None:
    """Sorts the graph and its bodies, and drops the nodes and weights that no output needs.

    Each node comes as late as it can, after the longest branch that feeds it and then the shorter
    ones. The result depends on the graph's structure alone, not on the order in the file.
    """
    nodes = list(graph.node)
    for node in nodes:
        for body in bodies(node):
            sort_nodes(body)
    producers = {name: index for index, node in enumerate(nodes) for name in writes(node)}
    feeders = [[producers[name] for name in reads(node) if name in producers] for node in nodes]
    last = [producers[value.name] for value in graph.output if value.name in producers]

    depths: dict[int, int] = {}
    for index in _after_feeders(last, feeders.__getitem__, nodes):
        depths[index] = 1 + max((depths[feeder] for feeder in feeders[index]), default=0)
    order = _after_feeders(
        sorted(last, key=depths.__getitem__),
        lambda index: sorted(feeders[index], key=lambda feeder: -depths[feeder]),
        nodes,
    )
    _replace_nodes(graph, _measure_early([nodes[index] for index in order]))

    needed = {name for node in graph.node for name in reads(node)}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in needed:
            del graph.initializer[index]
    for index in reversed(range(len(graph.sparse_initializer))):
        if graph.sparse_initializer[index].values.name not in needed:
            del graph.sparse_initializer[index]


def sink_dequantization(graph: GraphProto) -> None:
    """Gives each reader of a dequantized activation a DequantizeLinear of its own, just before it.

    So the 8-bit tensor crosses a cut, and the runtime still finds the pattern of an integer kernel.
    """
    constant = constant_nodes(graph)
    node_names = Names(node.name for node in nested(graph.node))
    tensor_names = Names(value_names(graph))
    pinned = {value.name for value in graph.output}
    pinned.update(name for node in graph.node if any(bodies(node)) for name in reads(node))
    pinned.update(name for node in graph.node if _dequantizes(node) for name in node.input)

    sinking: dict[str, NodeProto] = {}
    placed = set()
    ordered = []
    for position, node in enumerate(graph.node):
        if _dequantizes(node) and position not in constant and node.output[0] not in pinned:
            sinking[node.output[0]] = node
            continue
        for slot, name in enumerate(node.input):
            if name in sinking:
                copy = NodeProto()
                copy.CopyFrom(sinking[name])
                if name in placed:
                    copy.name = node_names.claim(copy.name)
                    copy.output[0] = node.input[slot] = tensor_names.claim(name)
                placed.add(name)
                ordered.append(copy)
        ordered.append(node)
    _replace_nodes(graph, ordered)


def _dequantizes(node: NodeProto) -> bool:
    return node.op_type == "DequantizeLinear" and len(node.output) == 1


def _after_feeders(
    last: Iterable[int], feeders: Callable[[int], Iterable[int]], nodes: Sequence[NodeProto]
) -> list[int]:
    """A depth-first postorder, with a stack of its own since graphs are deeper than Python's."""
    done: dict[int, None] = {}
    entered = set()
    stack = [(-1, iter(last))]
    while stack:
        index = next((feeder for feeder in stack[-1][1] if feeder not in done), None)
        if index is None:
            done[stack.pop()[0]] = None
        elif index in entered:
            raise MalformedError(f"operator {nodes[index].name!r} depends on its own result")
        else:
            entered.add(index)
            stack.append((index, iter(feeders(index))))
    return list(done)[:-1]


def _measure_early(nodes: list[NodeProto]) -> list[NodeProto]:
    """Moves each Shape up to the previous use of its tensor, so as not to keep that live."""
    last_use: dict[str, int] = {}
    slots = defaultdict(list)
    for position, node in enumerate(nodes):
        slot = position
        if node.op_type in ("Shape", "Size") and len(reads(node)) == 1:
            slot = last_use.get(reads(node)[0], position)
        slots[slot].append(node)
        last_use |= dict.fromkeys((*reads(node), *writes(node)), slot)
    return [node for slot in sorted(slots) for node in slots[slot]]


def _replace_nodes(graph: GraphProto, nodes: list[NodeProto]) -> None:
    copies = GraphProto(node=nodes)
    del graph.node[:]
    graph.node.extend(copies.node)
