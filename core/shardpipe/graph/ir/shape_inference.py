"""Shape inference on a graph without weight data, keeping only the sizes that are reliable.

A wrong size is harmless as an annotation, but fatal on a shard's input. So the shapes that the file
declares are dropped, except for those of its inputs, which the runtime enforces.
"""

import onnx
from onnx import ModelProto, NodeProto, TensorProto, TypeProto, helper
from onnx.checker import ValidationError
from onnx.shape_inference import InferenceError, infer_shapes

from shardpipe.graph.ir.nodes import nested, reads, subgraphs, writes
from shardpipe.graph.ir.protobuf_scanner import MalformedError


def check_nodes(model: ModelProto) -> None:
    """Rejects nodes that lack required inputs or attributes, which inference assumes they have."""
    versions = {opset.domain: opset.version for opset in model.opset_import}
    if not all(0 < version < 2**31 for version in versions.values()):
        raise MalformedError(f"its opsets {versions} are impossible")
    context = onnx.checker.C.CheckerContext()
    context.ir_version = onnx.IR_VERSION
    context.opset_imports = versions
    for node in nested(model.graph.node):
        # The runtime has operators of its own, also in ONNX's domain. It checks those itself.
        version = versions.get(node.domain, 1)
        if not onnx.defs.has(node.op_type, version, node.domain) or any(subgraphs(node)):
            continue
        if not onnx.defs.get_schema(node.op_type, version, node.domain).deprecated:
            try:
                onnx.checker.check_node(node, context)
            except (ValidationError, ValueError) as error:
                raise MalformedError(_first_line(error)) from error


def infer_types(model: ModelProto) -> dict[str, TypeProto]:
    """The inferred types of a sorted main graph's values, by name. Unknown ones are left out."""
    try:
        graph = infer_shapes(_without_shapes(model)).graph
    except (InferenceError, ValidationError, ValueError, RuntimeError) as error:
        raise MalformedError(_first_line(error)) from error
    types = {value.name: value.type for value in (*graph.value_info, *graph.output, *graph.input)}
    symbols = {dim.dim_param for value in graph.input for dim in value.type.tensor_type.shape.dim}

    unreliable: set[str] = set()
    for node in graph.node:
        if not unreliable.isdisjoint(reads(node)) or _is_misinferred(node, types):
            unreliable.update(writes(node))
    for name, value_type in types.items():
        for dim in value_type.tensor_type.shape.dim:
            is_generated = dim.dim_param and dim.dim_param not in symbols
            if name in unreliable or is_generated or dim.dim_value < 0:
                dim.Clear()
    return types


def to_shape(value_type: TypeProto) -> tuple[int | str | None, ...] | None:
    tensor = value_type.tensor_type
    return tuple(map(_dim_size, tensor.shape.dim)) if tensor.HasField("shape") else None


def static_shape(value_type: TypeProto) -> tuple[int, ...] | None:
    shape = to_shape(value_type)
    sizes = tuple(size for size in shape or () if isinstance(size, int))
    return sizes if sizes == shape else None


def _dim_size(dim: onnx.TensorShapeProto.Dimension) -> int | str | None:
    if dim.HasField("dim_value"):
        return dim.dim_value if dim.dim_value >= 0 else None
    return dim.dim_param if dim.dim_param not in ("", "?") else None


def _without_shapes(model: ModelProto) -> ModelProto:
    """A copy of the model without its declared shapes.

    Element types stay: the runtime refuses wrong ones, and they carry inference past its own
    operators.
    """
    copy = ModelProto()
    copy.CopyFrom(model)
    # Before IR 4, inference ignores an initializer that is not also an input.
    copy.ir_version = onnx.IR_VERSION
    graph = copy.graph
    declared = [*graph.value_info, *graph.output]
    for node in nested(graph.node):
        for subgraph in subgraphs(node):
            declared += [*subgraph.input, *subgraph.value_info, *subgraph.output]
    for value in declared:
        _clear_shape(value.type)
    for value in graph.input:
        for dim in value.type.tensor_type.shape.dim:
            if _dim_size(dim) is None:
                dim.Clear()
    # Inference gives up on a node when it looks for the data of an external initializer.
    for index in reversed(range(len(graph.initializer))):
        tensor = graph.initializer[index]
        if tensor.data_location == TensorProto.EXTERNAL:
            graph.input.append(
                helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
            )
            del graph.initializer[index]
    return copy


def _clear_shape(value_type: TypeProto) -> None:
    kind = value_type.WhichOneof("value")
    if kind == "tensor_type":
        value_type.tensor_type.ClearField("shape")
    elif kind in ("sequence_type", "optional_type"):
        _clear_shape(getattr(value_type, kind).elem_type)


def _is_misinferred(node: NodeProto, types: dict[str, TypeProto]) -> bool:
    if any(subgraphs(node)):
        return any(_always_misinferred(inner) or _has_ceil_mode(inner) for inner in nested([node]))
    return _always_misinferred(node) or (_has_ceil_mode(node) and _has_extra_window(node, types))


def _always_misinferred(node: NodeProto) -> bool:
    """Whether inference is known to give other sizes than the runtime for such a node."""
    has_auto_pad = any(a.name == "auto_pad" and a.s.startswith(b"SAME") for a in node.attribute)
    is_dilated = any(a.name == "dilations" and set(a.ints) - {1} for a in node.attribute)
    return node.op_type == "SplitToSequence" or (has_auto_pad and is_dilated)


def _has_ceil_mode(node: NodeProto) -> bool:
    return any(attribute.name == "ceil_mode" and attribute.i for attribute in node.attribute)


def _has_extra_window(node: NodeProto, types: dict[str, TypeProto]) -> bool:
    """Whether inference counted a last window that starts past the input. The runtime doesn't."""
    lists = {attribute.name: attribute.ints for attribute in node.attribute}
    before, after = (
        [dim.dim_value for dim in types.get(name, TypeProto()).tensor_type.shape.dim[2:]]
        for name in (*node.input, "")[:1] + (*node.output, "")[:1]
    )
    strides, pads = lists.get("strides", [1] * len(after)), lists.get("pads", [0] * len(after))
    return any(
        (count - 1) * stride >= size + pad
        for size, count, stride, pad in zip(before, after, strides, pads, strict=False)
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
