"""Queries on ONNX nodes that also look inside the subgraphs of If, Loop and Scan."""

from collections.abc import Iterable, Iterator, Mapping

from onnx import GraphProto, NodeProto, TensorProto

STANDARD_DOMAINS = ("", "ai.onnx")
_RANDOM = frozenset(
    {"RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"}
    | {"Bernoulli", "Multinomial", "Sampling"}
)
_TRAINING_MODE_INPUT = {"Dropout": 2, "BitmaskDropout": 2, "BiasDropout": 4}


class UniqueNames:
    """Allocates unique names, adding a numeric suffix to a name that is taken."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._suffixes = dict.fromkeys(taken, 1)

    def claim(self, wanted: str) -> str:
        name = wanted
        while name in self._suffixes:
            self._suffixes[wanted] += 1
            name = f"{wanted}_{self._suffixes[wanted]}"
        self._suffixes[name] = 1
        return name


def value_names(graph: GraphProto) -> Iterator[str]:
    """Yields the name of every value that the graph or one of its subgraphs defines."""
    yield from (value.name for value in graph.input)
    yield from (tensor.name for tensor in graph.initializer)
    for node in graph.node:
        yield from writes(node)
        for subgraph in subgraphs(node):
            yield from value_names(subgraph)


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def nested(nodes: Iterable[NodeProto]) -> Iterator[NodeProto]:
    """Yields the nodes, and those of their subgraphs at any depth."""
    for node in nodes:
        yield node
        for subgraph in subgraphs(node):
            yield from nested(subgraph.node)


def writes(node: NodeProto) -> tuple[str, ...]:
    return tuple(name for name in node.output if name)


def reads(node: NodeProto) -> tuple[str, ...]:
    """The node's inputs and the outer values that its subgraphs capture, each once."""
    names = list(node.input)
    for subgraph in subgraphs(node):
        defined = {value.name for value in subgraph.input}
        defined.update(tensor.name for tensor in subgraph.initializer)
        defined.update(name for inner in subgraph.node for name in inner.output)
        used = [name for inner in subgraph.node for name in reads(inner)]
        used += [value.name for value in subgraph.output]
        names += [name for name in used if name not in defined]
    return tuple(name for name in dict.fromkeys(names) if name)


def random_operators(nodes: Iterable[NodeProto], weights: Mapping[str, TensorProto]) -> set[str]:
    """The types of the operators, at any depth, whose results differ from run to run."""
    return {node.op_type for node in nested(nodes) if _is_random(node, weights)}


def constant_nodes(graph: GraphProto) -> set[int]:
    """The positions in a sorted graph of the nodes that only compute on weights.

    A node that produces a graph output is left out, since some shard has to return that output.
    """
    weights = {tensor.name: tensor for tensor in graph.initializer}
    outputs = {value.name for value in graph.output}
    constants = set(weights)
    positions = set()
    for position, node in enumerate(graph.node):
        if (
            constants.issuperset(reads(node))
            and outputs.isdisjoint(node.output)
            and not random_operators([node], weights)
        ):
            constants.update(node.output)
            positions.add(position)
    return positions


def _is_random(node: NodeProto, weights: Mapping[str, TensorProto]) -> bool:
    position = _TRAINING_MODE_INPUT.get(node.op_type)
    if position is None or position >= len(node.input) or not node.input[position]:
        return node.op_type in _RANDOM
    mode = weights.get(node.input[position])
    return mode is None or any(mode.raw_data) or any(mode.int32_data)
