"""Translates ONNX Runtime's exceptions into errors that name the cause and the remedy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from shardpipe.errors import InputError, ShardpipeError, UnavailableError


class OutOfMemoryError(ShardpipeError):
    """An allocation failed in ONNX Runtime."""


_OUT_OF_MEMORY = re.compile(
    r"bad_alloc|Failed to allocate memory|Cannot allocate memory|allocation failed", re.IGNORECASE
)
_BOILERPLATE = re.compile(
    r"\[ONNXRuntimeError\] : \d+ : \w+ : "
    r"|Load model from .*? failed:"
    # A source position, and the C++ signature that may follow it.
    r"|\S+\.(?:cc|h|cpp):\d+ "
    r"(?:[^()\n]*?onnxruntime::[^(\n]*\(.*?\)(?: const)?(?: \[with .*?\])? )?"
)
_KNOWN_CAUSES = {
    r"Unsupported model IR version: (\d+), max supported IR version: (\d+)": (
        "it has IR version {0}, and the newest supported is {1}. Export it with an older one."
    ),
    r"Opset (\d+) is under development.*?domain (\S+) is till opset (\d+)": (
        "it uses opset {0} of {1}, and the newest supported is {2}. Export it with an older one."
    ),
    r"(\S+)\(-?\d+\) is not a registered function/op": (
        "it has no operator {0}. Export the model with standard operators only."
    ),
    r"No Op registered for (\S+) with domain_version of (\d+)": (
        "it has no operator {0} in opset {1}. Export the model with standard operators only."
    ),
    r"Could not find an implementation for (\w+)\((\d+)\)": (
        "it has no CPU kernel for the operator {0} (opset {1}) with these element types. "
        "Export the model with a newer opset, or in float32."
    ),
}


@contextmanager
def translate_errors(action: str) -> Iterator[None]:
    """Wrap a call into ONNX Runtime, whose exceptions share no base class but Exception."""
    try:
        yield
    except Exception as error:
        message = str(error)
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(message):
            raise OutOfMemoryError(f"There is not enough memory to {action}.") from error
        if type(error).__name__ == "NoSuchFile":
            raise UnavailableError(f"A file has left the cache: {_cause(message)}") from error
        raise InputError(f"ONNX Runtime can't {action}: {_cause(message)}") from error


def _cause(message: str) -> str:
    for pattern, template in _KNOWN_CAUSES.items():
        if match := re.search(pattern, message, re.DOTALL):
            return template.format(*match.groups())
    return " ".join(_BOILERPLATE.sub("", message).split())
