"""Rough FLOP counts ("work"), used to apportion a layer's measured time among its operators."""

import math

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo

COPY_WORK_PER_BYTE = 12.0
"""Moving a byte takes about as long as this many operations of a matrix product."""
CALL_WORK = 3e7
"""The operations that take as long as one more call to the runtime, with cold caches."""


def operator_work(metadata: GraphMetadata, operator: OperatorInfo) -> float:
    result = metadata.tensors[operator.outputs[0]]
    work = 1 + COPY_WORK_PER_BYTE * result.size_bytes  # The 1 keeps sums of work above zero.
    if operator.kind in ("Conv", "Gemm", "MatMul"):  # A multiply and an add for each term.
        left, right = (metadata.tensors[name] for name in operator.inputs[:2])
        if operator.kind == "Conv":
            inner_size = math.prod(right.shape[1:])
        else:
            inner_size = left.shape[0 if operator.integer("transA", 0) else -1]
        work += 2 * inner_size * math.prod(result.shape) + COPY_WORK_PER_BYTE * right.size_bytes
    return work
