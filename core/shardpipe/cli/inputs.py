"""Turns the INPUT arguments of `infer`, `bench` and `verify` into arrays."""

import json
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np

from shardpipe.api.plan import OperationCall, Plan, input_tensor_id
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES, Array, Arrays
from shardpipe.errors import InputError
from shardpipe.models.sources import expand_home
from shardpipe.ops.registry import operation_of
from shardpipe.protocol.body import decode_request, files_to_array
from shardpipe.protocol.request import describe, listing
from shardpipe.runtime.sample_inputs import sample_inputs


def request_for(plan: Plan, arguments: Sequence[str] | None) -> Arrays:
    """Build a request from the arguments. Several files for one BYTES input form a batch."""
    if not arguments:
        return _sample_request(plan)
    inputs = [tensor.type for tensor in plan.inputs]
    types = {tensor.name: tensor for tensor in inputs}
    given: dict[str, list[object]] = {}
    for argument in arguments:
        for name, value in _read_argument(argument, inputs).items():
            if name not in types:
                raise InputError(f"There is no input {name!r}. {listing('input', inputs)}")
            given.setdefault(name, []).append(value)
    return {name: _to_array(values, types[name]) for name, values in given.items()}


def _sample_request(plan: Plan) -> Arrays:
    """Generate sample values. A built-in operation gets an input that it can decode."""
    arrays = sample_inputs(plan.inputs)
    names = {input_tensor_id(name): name for name in arrays}
    for shard in (shard for stage in plan.stages for shard in stage.shards):
        # The shard's inputs that come straight from the request: local name to request name.
        fed = {local: names[tensor] for local, tensor in shard.inputs.items() if tensor in names}
        if fed and isinstance(shard.program, OperationCall):
            samples = operation_of(shard.program.step).sample_inputs()
            arrays |= {name: samples[local] for local, name in fed.items()}
    return arrays


def _read_argument(argument: str, inputs: Sequence[TensorType]) -> Mapping[str, object]:
    name, equals, text = argument.partition("=")
    if equals and not _is_file(argument):
        return {name: _load_file(text, inputs) if _is_file(text) else _parse_json(text)}
    value = _load_file(argument, inputs) if _is_file(argument) else _parse_json(argument)
    if isinstance(value, dict):
        return value
    if len(inputs) != 1:
        raise InputError(f"Say which input this is: NAME={argument}. {listing('input', inputs)}")
    return {inputs[0].name: value}


def _is_file(text: str) -> bool:
    """Tell whether a path exists, pipes included. Inline JSON may be too long for a file name."""
    try:
        return bool(text) and expand_home(text).exists()
    except OSError:
        return False


def _parse_json(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{text[:200]!r} is neither a file nor JSON such as [1, 2, 3].") from None


def _load_file(text: str, inputs: Sequence[TensorType]) -> object:
    """Load a file as values, as a dict of values by input name, or else as raw bytes."""
    path = expand_home(text)
    suffix = path.suffix.lower()
    try:
        if suffix in (".npy", ".npz"):
            with path.open("rb") as file:
                loaded = np.load(file, allow_pickle=False)
                return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
        if suffix != ".json":
            return path.read_bytes()
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror or error}.") from error
    except (ValueError, EOFError, RecursionError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a valid {suffix} file: {error}") from error
    tensors = value.get("inputs") if isinstance(value, dict) else None
    is_request_body = isinstance(tensors, list) and any(isinstance(t, dict) for t in tensors)
    if is_request_body:
        return decode_request(memoryview(json.dumps(value).encode()), None, inputs, ()).inputs
    return value


def _to_array(values: Sequence[object], tensor: TensorType) -> Array:
    if files := [value for value in values if isinstance(value, bytes)]:
        if tensor.datatype != "BYTES":
            raise InputError(
                f"Input {tensor.name!r} is {describe(tensor)}, so it takes a .npy, .npz or .json "
                "file. To send photographs, put an image step before the model."
            )
        if len(files) == len(values):
            return files_to_array(files, tensor)
    if len(values) > 1:
        raise InputError(f"Input {tensor.name!r} is given twice.")
    try:
        array = _convert(values[0], tensor)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InputError(f"Input {tensor.name!r} must be {describe(tensor)}: {error}.") from error
    lacks_batch_axis = tensor.shape is not None and array.ndim == len(tensor.shape) - 1
    return array[np.newaxis] if lacks_batch_axis else array


def _convert(value: object, tensor: TensorType) -> Array:
    if tensor.datatype == "BYTES":
        texts = np.array(value, dtype=object)
        if not all(isinstance(text, str | bytes) for text in texts.flat):
            raise ValueError("its elements are strings")
        encoded = [text.encode() if isinstance(text, str) else text for text in texts.flat]
        return np.array(encoded, dtype=object).reshape(texts.shape)
    given = np.asarray(value)
    if given.dtype.kind not in "biuf":  # numpy's codes for bool, int, unsigned and float.
        raise ValueError("its elements are numbers")
    with np.errstate(over="raise", invalid="raise"):
        array = np.asarray(value, DTYPES[tensor.datatype])
    if array.dtype.kind != "f" and not np.array_equal(array, given):
        raise ValueError("some values are fractional or out of its range")
    return array
