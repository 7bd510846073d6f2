"""Ordering a graph's nodes so that few tensors are live at once, which makes cuts cheap."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from onnx import GraphProto, NodeProto

from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.nodes import reads, writes
from shardpipe.graph.ir.protobuf_scanner import MalformedError


def sort_nodes(graph: GraphProto) -> None:
    """Sorts the graph and its subgraphs, and drops the nodes and weights that no output needs.

    Each node comes as late as it can, after the longest branch that feeds it and then the shorter
    ones. The result depends on the graph's structure alone, not on the order in the file.
    """
    node_list = list(graph.node)
    for node in node_list:
        for subgraph in nodes.subgraphs(node):
            sort_nodes(subgraph)
    producers = {name: index for index, node in enumerate(node_list) for name in writes(node)}
    parents = [[producers[name] for name in reads(node) if name in producers] for node in node_list]
    sinks = [producers[value.name] for value in graph.output if value.name in producers]

    depths: dict[int, int] = {}
    for index in _postorder(sinks, parents.__getitem__, node_list):
        depths[index] = 1 + max((depths[parent] for parent in parents[index]), default=0)
    order = _postorder(
        sorted(sinks, key=depths.__getitem__),
        lambda index: sorted(parents[index], key=lambda parent: -depths[parent]),
        node_list,
    )
    _replace_nodes(graph, _hoist_shape_nodes([node_list[index] for index in order]))

    needed = {name for node in graph.node for name in reads(node)}
    for index in reversed(range(len(graph.initializer))):
        if graph.initializer[index].name not in needed:
            del graph.initializer[index]
    for index in reversed(range(len(graph.sparse_initializer))):
        if graph.sparse_initializer[index].values.name not in needed:
            del graph.sparse_initializer[index]


def sink_dequantization(graph: GraphProto) -> None:
    """Gives each consumer of a dequantized activation its own DequantizeLinear, just before it.

    So the 8-bit tensor crosses a cut, and the runtime still finds the pattern of an integer kernel.
    """
    constant = nodes.constant_nodes(graph)
    node_names = nodes.UniqueNames(node.name for node in nodes.nested(graph.node))
    tensor_names = nodes.UniqueNames(nodes.value_names(graph))
    pinned = {value.name for value in graph.output}  # Their producers must not move.
    pinned.update(name for node in graph.node if any(nodes.subgraphs(node)) for name in reads(node))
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


def _postorder(
    sinks: Iterable[int], parents: Callable[[int], Iterable[int]], node_list: Sequence[NodeProto]
) -> list[int]:
    """A depth-first postorder. It is iterative, since graphs are deeper than Python's stack."""
    done: dict[int, None] = {}
    entered = set()
    stack = [(-1, iter(sinks))]
    while stack:
        index = next((parent for parent in stack[-1][1] if parent not in done), None)
        if index is None:
            done[stack.pop()[0]] = None
        elif index in entered:
            raise MalformedError(f"operator {node_list[index].name!r} depends on its own result")
        else:
            entered.add(index)
            stack.append((index, iter(parents(index))))
    return list(done)[:-1]  # Without -1, the artificial root above the sinks.


def _hoist_shape_nodes(node_list: list[NodeProto]) -> list[NodeProto]:
    """Moves each Shape up to the previous use of its tensor, to shorten the tensor's lifetime."""
    last_use: dict[str, int] = {}
    slots = defaultdict(list)
    for position, node in enumerate(node_list):
        slot = position
        if node.op_type in ("Shape", "Size") and len(reads(node)) == 1:
            slot = last_use.get(reads(node)[0], position)
        slots[slot].append(node)
        last_use |= dict.fromkeys((*reads(node), *writes(node)), slot)
    return [node for slot in sorted(slots) for node in slots[slot]]


def _replace_nodes(graph: GraphProto, node_list: list[NodeProto]) -> None:
    copies = GraphProto(node=node_list)
    del graph.node[:]
    graph.node.extend(copies.node)
