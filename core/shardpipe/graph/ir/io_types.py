"""Making a model's inputs and outputs ones that the inference protocol can carry."""

from onnx import GraphProto, TensorProto, TypeProto, helper

from shardpipe.errors import InputError
from shardpipe.graph.ir.dtypes import DATATYPES, element_name


def unwrap_zip_maps(graph: GraphProto) -> None:
    """scikit-learn's classifiers answer with a map per row. Serve the tensor that it is made of.

    The output keeps its name, and its columns are in the order of the class labels.
    """
    producers = {name: node for node in graph.node for name in node.output}
    for output in graph.output:
        name, chain = output.name, []
        while (node := producers.get(name)) and node.input and name not in chain:
            chain.append(name)
            if node.op_type == "ZipMap":
                class_count = sum(len(a.ints) + len(a.strings) for a in node.attribute)
                node.op_type, node.domain = "Identity", ""
                del node.attribute[:]
                shape = [None, class_count]
                output.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, shape))
                for value in graph.value_info:
                    if value.name in chain:
                        value.type.CopyFrom(output.type)
                break
            if node.op_type != "Identity":
                break
            name = node.input[0]


def drop_repeated_outputs(graph: GraphProto) -> None:
    seen = set()
    for value in list(graph.output):
        if value.name in seen:
            graph.output.remove(value)
        seen.add(value.name)


def uncarriable(value_type: TypeProto) -> str | None:
    """What a value is, if it is known to be something that can't be sent."""
    kind = value_type.WhichOneof("value")
    if kind != "tensor_type":
        return kind and f"of type {kind.removesuffix('_type').replace('_', ' ')}"
    element_type = value_type.tensor_type.elem_type
    if element_type and element_type not in DATATYPES:
        return f"a tensor of {element_name(element_type)}"
    return None


def check_carriable(role: str, name: str, value_type: TypeProto) -> None:
    if value_type.tensor_type.elem_type not in DATATYPES:
        raise InputError(
            f"The model's {role} {name!r} is {uncarriable(value_type) or 'of no known type'}, "
            "which the inference protocol can't carry. Export the model with tensors of booleans, "
            f"integers, strings or 16 to 64-bit IEEE floats as its {role}s."
        )
