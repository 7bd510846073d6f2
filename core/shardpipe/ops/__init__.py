"""The built-in operations: `operation` defines what one is, and `registry` lists them."""

from pathlib import Path

from shardpipe.api.spec import Step
from shardpipe.arrays import Arrays
from shardpipe.ops.operation import InputsAndOutputs, TensorFunction
from shardpipe.ops.registry import operation_of


def signature(step: Step) -> InputsAndOutputs:
    return operation_of(step).signature()


def open_operation(step: Step, file: Path | None) -> TensorFunction:
    return operation_of(step).open(file)


def sample_inputs(step: Step) -> Arrays:
    return operation_of(step).sample_inputs()


def reserve_bytes(step: Step) -> int:
    return operation_of(step).reserve_bytes()
