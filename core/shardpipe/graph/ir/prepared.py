"""`PreparedGraph`: a graph without weight data, as numbered operators that can be cut anywhere."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from onnx import ModelProto, NodeProto, TensorProto, TypeProto, ValueInfoProto

from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.errors import InputError
from shardpipe.graph.ir import nodes
from shardpipe.graph.ir.dtypes import DATATYPES, describe_unsendable, tensor_bytes
from shardpipe.graph.ir.shape_inference import infer_types, static_shape, to_shape

GRAPH_FILE = "graph.onnx"
_DIVISIBLE = ("Conv", "Gather", "Gemm", "MatMul", "MatMulInteger")  # Splits divide their weights.


@dataclass(frozen=True)
class OperatorSpan:
    """The operators start..stop-1, with the tensors that cross their boundaries."""

    name: str  # That of the operator with the largest weights, or else of the first.
    start: int
    stop: int
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    """The tensors read from earlier operators, and those produced for later ones or the caller."""
    weights: tuple[str, ...]


@dataclass(frozen=True)
class GraphOperator:
    node: NodeProto
    inputs: tuple[str, ...]
    constants: tuple[str, ...]
    """What the node and its subgraphs read: request-dependent `inputs`, and `constants`."""
    outputs: tuple[str, ...]


class PreparedGraph:
    """An indexed model. Nodes that only compute on weights are constants, not operators.

    Each shard gets a copy of the constant nodes that it needs.
    """

    def __init__(self, model: ModelProto) -> None:
        """`model` is as `prepare` leaves it: sorted, names unique, all weights at the top."""
        graph = model.graph
        self.model = model
        versions = (o.version for o in model.opset_import if o.domain in nodes.STANDARD_DOMAINS)
        self.opset = max(versions, default=0)
        self.initializers: dict[str, TensorProto] = {t.name: t for t in graph.initializer}
        # The size of each weight, in bytes.
        self.weights = {name: tensor_bytes(tensor) for name, tensor in self.initializers.items()}

        constant = nodes.constant_nodes(graph)
        self._constant_nodes = [graph.node[position] for position in sorted(constant)]
        self._constant_reads = [nodes.reads(node) for node in self._constant_nodes]
        self._constant_producers = {
            name: index
            for index, node in enumerate(self._constant_nodes)
            for name in nodes.writes(node)
        }
        variable = (node for index, node in enumerate(graph.node) if index not in constant)
        self.operators = tuple(map(self._operator, variable))
        self.operator_count = len(self.operators)
        self.operator_bytes = tuple(
            sum(self.weights[name] for name in self.constant_sources(operator.constants)[1])
            for operator in self.operators
        )
        """The size of each operator's weights."""
        self.producers = {name: i for i, op in enumerate(self.operators) for name in op.outputs}
        self.readers: dict[str, list[int]] = {}
        """Each tensor's consumers, in order. The caller counts as index `operator_count`."""
        for index, operator in enumerate(self.operators):
            for name in operator.inputs:
                self.readers.setdefault(name, []).append(index)
        for value in graph.output:
            self.readers.setdefault(value.name, []).append(self.operator_count)

        self._types = infer_types(model)
        self.inputs = tuple(self._boundary_type("input", value) for value in graph.input)
        self.outputs = tuple(self._boundary_type("output", value) for value in graph.output)

    @classmethod
    def load(cls, directory: Path) -> Self:
        return cls(ModelProto.FromString((directory / GRAPH_FILE).read_bytes()))

    def signature(self, digest: str) -> StepSignature:
        largest = self._heaviest(0, self.operator_count)
        random = nodes.random_operators((op.node for op in self.operators), self.initializers)
        indivisible = (
            (size_bytes, operator.node.name)
            for operator, size_bytes in zip(self.operators, self.operator_bytes, strict=True)
            if operator.node.op_type not in _DIVISIBLE
        )
        whole_bytes, whole_name = max(indivisible, default=(0, ""))
        return StepSignature(
            digest=digest,
            inputs=self.inputs,
            outputs=self.outputs,
            weight_bytes=sum(self.weights.values()),
            largest_operator=self.operators[largest].node.name,
            largest_operator_bytes=self.operator_bytes[largest],
            random_operators=tuple(sorted(random)),
            largest_whole_operator=whole_name,
            largest_whole_operator_bytes=whole_bytes,
        )

    def value_type(self, name: str) -> TypeProto:
        """The inferred type of any value, tensor or not. Empty if nothing is known."""
        return self._types.get(name, TypeProto())

    def tensor_type(self, name: str) -> TensorType | None:
        """A tensor's type between shards. None unless it is known that it can be sent.

        Its rank and fixed sizes hold for every request. Symbols are only labels.
        """
        value_type = self.value_type(name)
        element_type = value_type.tensor_type.elem_type
        datatype = DATATYPES.get(TensorProto.FLOAT if self.is_widened(name) else element_type)
        return datatype and TensorType(name=name, datatype=datatype, shape=to_shape(value_type))

    def is_widened(self, name: str) -> bool:
        """Whether a tensor is an internal float16 one, which crosses a cut as float32.

        On a CPU the runtime computes most float16 operators in float32, and doesn't round between
        them. Rounding at a cut would change the answer, and make values past 65504 infinite.
        """
        return (
            self.value_type(name).tensor_type.elem_type == TensorProto.FLOAT16
            and name in self.producers
            and self.readers.get(name, [0])[-1] < self.operator_count
        )

    def span(self, start: int, stop: int) -> OperatorSpan:
        if not 0 <= start < stop <= self.operator_count:
            raise ValueError(f"{start}..{stop} is not a run of {self.operator_count} operators")
        operators = self.operators[start:stop]
        read = dict.fromkeys(name for operator in operators for name in operator.inputs)
        produced = (name for operator in operators for name in operator.outputs)
        return OperatorSpan(
            name=self.operators[self._heaviest(start, stop)].node.name,
            start=start,
            stop=stop,
            inputs=tuple(name for name in read if self.producers.get(name, -1) < start),
            outputs=tuple(name for name in produced if self.readers.get(name, [-1])[-1] >= stop),
            weights=self.constant_sources(name for op in operators for name in op.constants)[1],
        )

    def constant_shape(self, name: str) -> tuple[int, ...] | None:
        if name in self.initializers:
            return tuple(self.initializers[name].dims)
        return static_shape(self.value_type(name))

    def is_constant(self, name: str) -> bool:
        return name in self.weights or name in self._constant_producers

    def constant_node(self, name: str) -> NodeProto | None:
        """The node that computes a constant. None for a weight or a non-constant value."""
        index = self._constant_producers.get(name)
        return None if index is None else self._constant_nodes[index]

    def constant_sources(
        self, constants: Iterable[str]
    ) -> tuple[tuple[NodeProto, ...], tuple[str, ...]]:
        """The nodes, in order, and the weights that these constants are computed from."""
        pending = list(constants)
        indices: set[int] = set()
        weights: dict[str, None] = {}
        for name in pending:
            if name in self.weights:
                weights[name] = None
            elif (index := self._constant_producers[name]) not in indices:
                indices.add(index)
                pending += self._constant_reads[index]
        return tuple(self._constant_nodes[index] for index in sorted(indices)), tuple(weights)

    def _operator(self, node: NodeProto) -> GraphOperator:
        read = nodes.reads(node)
        constants = tuple(filter(self.is_constant, read))
        inputs = tuple(name for name in read if name not in constants)
        return GraphOperator(node, inputs, constants, nodes.writes(node))

    def _heaviest(self, start: int, stop: int) -> int:
        return max(range(start, stop), key=self.operator_bytes.__getitem__)

    def _boundary_type(self, role: str, value: ValueInfoProto) -> TensorType:
        """A model input's or output's inferred type, completed from its declared shape."""
        value_type = self.value_type(value.name)
        datatype = DATATYPES.get(value_type.tensor_type.elem_type)
        if datatype is None:
            raise InputError(
                f"The model's {role} {value.name!r} is "
                f"{describe_unsendable(value_type) or 'of no known type'}, which the inference "
                "protocol can't carry. Export the model with tensors of booleans, integers, "
                f"strings or 16 to 64-bit IEEE floats as its {role}s."
            )
        shape, declared = to_shape(value_type), to_shape(value.type)
        if shape is None:
            shape = declared
        elif declared is not None and len(declared) == len(shape):
            shape = tuple(b if a is None else a for a, b in zip(shape, declared, strict=True))
        return TensorType(name=value.name, datatype=datatype, shape=shape)
