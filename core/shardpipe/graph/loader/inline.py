"""Flattening a model into one namespace: functions inlined, names unique, weights at the top.

Afterwards no Constant node is left, and subgraphs capture their weights from the main graph. Every
output of the main graph is written by a node.
"""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import onnx
from onnx import AttributeProto, GraphProto, ModelProto, NodeProto, SparseTensorProto, TensorProto

from shardpipe.graph.ir.nodes import UniqueNames, writes
from shardpipe.graph.ir.protobuf_scanner import MalformedError
from shardpipe.graph.loader.reader import MAX_GRAPH_BYTES
from shardpipe.units import format_bytes

MAX_NODES = 200_000
_MAX_DEPTH = 24  # Of function calls and subgraphs inside each other.
_IDENTITY_OPSET = 13  # For the Identity nodes added here, if the model has no standard opset.


@dataclass(frozen=True)
class _Bindings:
    """The bindings of the names in one graph or function call."""

    values: ChainMap[str, str]  # From a name in the source to its unique name.
    attributes: Mapping[str, tuple[AttributeProto, "_Bindings"]]
    """A function's arguments, each with the scope that it was written in."""
    depth: int

    def value(self, name: str) -> str:
        if name and name not in self.values:
            raise MalformedError(f"it uses the tensor {name!r}, which nothing makes")
        return name and self.values[name]


def flatten(model: ModelProto) -> ModelProto:
    flat = ModelProto(ir_version=model.ir_version)
    versions: dict[str, int] = {}
    for opsets in (*(function.opset_import for function in model.functions), model.opset_import):
        versions |= {_domain(opset.domain): opset.version for opset in opsets}
    versions.setdefault("", _IDENTITY_OPSET)
    flat.opset_import.extend(onnx.helper.make_opsetid(*opset) for opset in versions.items())
    root = _Bindings(ChainMap(), {}, depth=0)
    _Flattener(model.functions, flat.graph).graph(model.graph, flat.graph, root, fed_count=0)
    return flat


class _Flattener:
    """Copies a graph recursively, renaming its values and inlining its function calls."""

    def __init__(self, functions: Iterable[onnx.FunctionProto], main: GraphProto) -> None:
        self._functions = {(_domain(f.domain), f.name, f.overload): f for f in functions}
        self._main = main
        self._value_names = UniqueNames()
        self._node_names = UniqueNames()
        self._returned: set[str] = set()  # The outputs of the main graph and of subgraphs.
        self._node_count = 0
        self._node_bytes = 0

    def graph(
        self, source: GraphProto, target: GraphProto, outer: _Bindings, fed_count: int
    ) -> None:
        """Copies `source`, whose enclosing node supplies `fed_count` of its inputs."""
        weights: dict[str, TensorProto | SparseTensorProto] = {}
        weights |= {tensor.name: tensor for tensor in source.initializer}
        weights |= {tensor.values.name: tensor for tensor in source.sparse_initializer}
        inputs = list(source.input)
        if len(inputs) > fed_count:
            # An input with an initializer is a weight, whether or not it could be overridden.
            inputs = [value for value in inputs if value.name not in weights]
        for value in inputs:
            weights.pop(value.name, None)
        defined = [*weights, *(name for node in source.node for name in writes(node))]
        local = self._declare([*(value.name for value in inputs), *defined], {})
        scope = _Bindings(outer.values.new_child(local), outer.attributes, outer.depth + 1)
        self._returned.update(scope.value(value.name) for value in source.output)

        target.name = source.name or "graph"
        for value in inputs:
            target.input.add(name=local[value.name]).MergeFrom(_unnamed(value))
        for name, tensor in weights.items():
            self._add_weight(tensor, local[name], target)
        self._nodes(source.node, target, scope)
        returnable = local if outer.depth else set(defined)
        for value in source.output:
            name = scope.value(value.name)
            if not name:
                raise MalformedError("an output has no name")
            if value.name not in returnable:
                name = self._add_identity(name, self._value_names.claim(f"{name}_output"), target)
            target.output.add(name=name).MergeFrom(_unnamed(value))
        if not outer.depth:
            computed = {name for node in target.node for name in node.output} & local.keys()
            computed -= self._returned
            target.value_info.extend(v for v in source.value_info if v.name in computed)

    def _declare(self, names: list[str], preassigned: Mapping[str, str]) -> dict[str, str]:
        unique: dict[str, str] = {}
        for name in names:
            if not name or name in unique:
                raise MalformedError(f"it gives the name {name!r} to more than one tensor")
            unique[name] = preassigned.get(name) or self._value_names.claim(name)
        return unique

    def _nodes(self, nodes: Iterable[NodeProto], target: GraphProto, scope: _Bindings) -> None:
        if scope.depth > _MAX_DEPTH:
            raise MalformedError(f"its functions and bodies are nested over {_MAX_DEPTH} deep")
        for node in nodes:
            self._check_size(node, scope)
            key = _domain(node.domain), node.op_type, node.overload
            if key in self._functions:
                self._inline(node, self._functions[key], target, scope)
            elif key == ("", "Constant", ""):
                attributes = [value for value, _ in _attributes(node, scope).values()]
                if len(attributes) != 1 or len(writes(node)) != 1:
                    raise MalformedError(f"Constant {node.name!r} has no single value")
                self._add_weight(_constant(attributes[0]), scope.value(*writes(node)), target)
            else:
                self._copy(node, target, scope)

    def _check_size(self, node: NodeProto, scope: _Bindings) -> None:
        """Limits the size of the result: nested functions let a small file expand without end."""
        attributes = (value for value, _ in _attributes(node, scope).values())
        self._node_count += 1
        self._node_bytes += sum(a.ByteSize() for a in attributes if not a.HasField("g"))
        if self._node_count > MAX_NODES or self._node_bytes > MAX_GRAPH_BYTES:
            raise MalformedError(
                f"it has over {MAX_NODES:,} operators, or over {format_bytes(MAX_GRAPH_BYTES)} in "
                "their attributes"
            )

    def _copy(self, node: NodeProto, target: GraphProto, scope: _Bindings) -> None:
        copy = target.node.add(
            name=self._node_names.claim(node.name or node.op_type),
            op_type=node.op_type,
            domain=_domain(node.domain),
            input=map(scope.value, node.input),
            output=map(scope.value, node.output),
        )
        fed_count = 0 if node.op_type == "If" else len(node.input)
        for name, (source, origin) in _attributes(node, scope).items():
            attribute = copy.attribute.add(type=source.type)
            inner_scope = _Bindings(origin.values, origin.attributes, scope.depth)
            if source.HasField("g"):
                self.graph(source.g, attribute.g, inner_scope, fed_count)
            elif source.graphs:
                for subgraph in source.graphs:
                    self.graph(subgraph, attribute.graphs.add(), inner_scope, fed_count)
            else:
                attribute.CopyFrom(source)
            attribute.name = name

    def _inline(
        self, call: NodeProto, function: onnx.FunctionProto, target: GraphProto, scope: _Bindings
    ) -> None:
        # A call may leave out trailing inputs and outputs.
        arguments = dict.fromkeys(function.input, "")
        arguments |= zip(function.input, map(scope.value, call.input), strict=False)
        results = list(zip(function.output, map(scope.value, call.output), strict=False))
        defined = [name for node in function.node for name in writes(node)]
        values = ChainMap(self._declare(defined, dict(results)), arguments)
        empty = _Bindings(ChainMap(), {}, scope.depth)
        defaults = {attribute.name: (attribute, empty) for attribute in function.attribute_proto}
        inner = _Bindings(values, defaults | _attributes(call, scope), scope.depth + 1)
        self._nodes(function.node, target, inner)
        for formal, actual in results:
            if actual and inner.value(formal) != actual:
                self._add_identity(inner.value(formal), actual, target)

    def _add_weight(
        self, tensor: TensorProto | SparseTensorProto, name: str, target: GraphProto
    ) -> None:
        if name in self._returned:
            output, name = name, self._value_names.claim(f"{name}_weight")
            self._add_identity(name, output, target)
        if isinstance(tensor, TensorProto):
            self._main.initializer.append(tensor)
            self._main.initializer[-1].name = name
        else:
            self._main.sparse_initializer.append(tensor)
            self._main.sparse_initializer[-1].values.name = name

    def _add_identity(self, source: str, result: str, target: GraphProto) -> str:
        name = self._node_names.claim("Identity")
        target.node.add(name=name, op_type="Identity", input=[source], output=[result])
        return result


def _domain(domain: str) -> str:
    return "" if domain == "ai.onnx" else domain


def _unnamed(value: onnx.ValueInfoProto) -> onnx.ValueInfoProto:
    return onnx.ValueInfoProto(type=value.type if value.HasField("type") else None)


def _attributes(node: NodeProto, scope: _Bindings) -> dict[str, tuple[AttributeProto, _Bindings]]:
    """A node's attributes, with references to function arguments resolved, or else omitted."""
    resolved = {}
    for attribute in node.attribute:
        if not attribute.ref_attr_name:
            resolved[attribute.name] = attribute, scope
        elif attribute.ref_attr_name in scope.attributes:
            resolved[attribute.name] = scope.attributes[attribute.ref_attr_name]
    return resolved


def _constant(value: AttributeProto) -> TensorProto | SparseTensorProto:
    match value.type:
        case AttributeProto.TENSOR:
            return value.t
        case AttributeProto.SPARSE_TENSOR:
            return value.sparse_tensor
        case AttributeProto.FLOAT:
            return TensorProto(data_type=TensorProto.FLOAT, float_data=[value.f])
        case AttributeProto.INT:
            return TensorProto(data_type=TensorProto.INT64, int64_data=[value.i])
        case AttributeProto.STRING:
            return TensorProto(data_type=TensorProto.STRING, string_data=[value.s])
        case AttributeProto.FLOATS:
            dims = [len(value.floats)]
            return TensorProto(data_type=TensorProto.FLOAT, dims=dims, float_data=value.floats)
        case AttributeProto.INTS:
            dims = [len(value.ints)]
            return TensorProto(data_type=TensorProto.INT64, dims=dims, int64_data=value.ints)
        case AttributeProto.STRINGS:
            dims = [len(value.strings)]
            return TensorProto(data_type=TensorProto.STRING, dims=dims, string_data=value.strings)
    raise MalformedError(f"a Constant has the attribute {value.name!r}, which is not a value")
