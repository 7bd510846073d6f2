"""The registry of built-in operations.

To add one, subclass `Operation` in a new module, list it here, add its name and its fields to
`OperationName` and `Step` in api/spec.py, and regenerate the CRD.
"""

from shardpipe.api.spec import OperationName, Step
from shardpipe.ops.image.operation import ImageOperation
from shardpipe.ops.labels import LabelsOperation
from shardpipe.ops.operation import Operation
from shardpipe.ops.optical_flow import OpticalFlowOperation
from shardpipe.ops.pyramid import PyramidOperation
from shardpipe.ops.window import WindowOperation

OPERATIONS: dict[OperationName, type[Operation]] = {
    "image": ImageOperation,
    "labels": LabelsOperation,
    "window": WindowOperation,
    "opticalFlow": OpticalFlowOperation,
    "pyramid": PyramidOperation,
}


def operation_of(step: Step) -> Operation:
    """Parse the settings of a step that has `op`. Raises InputError if they are contradictory."""
    assert step.op, f"step {step.name} is a model"
    return OPERATIONS[step.op].from_step(step)
