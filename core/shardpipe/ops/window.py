"""The `window` operation: a stream's last values, stacked. The gateway runs it, not a worker."""

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Arrays
from shardpipe.ops import Signature


def signature(step: Step) -> Signature:
    """For a window on an input of the pipeline. Any other takes its source's type."""
    return (TensorType("x", "FP32", None),), (TensorType("y", "FP32", None),)


def sample_inputs(step: Step) -> Arrays:
    return {}
