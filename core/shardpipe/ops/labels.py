"""The `labels` operation: turns class scores into the names of the best classes.

Label files may be plain lists or JSON, in UTF-8, UTF-16 or UTF-32.
"""

import codecs
import json
import math
import re
import unicodedata
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from shardpipe.api.spec import Step
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.ops.operation import InputsAndOutputs, Operation, TensorFunction
from shardpipe.units import MIB, format_bytes

MAX_FILE_BYTES = 8 * MIB

_FORMATS_HINT = "Give one name a line, a JSON list of names, or a config.json with id2label."
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT_OR_FENCE = re.compile(r"^(//|```).*", re.MULTILINE)
"""Comments and Markdown code fences, which often surround pasted JSON."""
# A leading bracket is not enough, since a plain list may start with a name such as [PAD].
_JSON_START = re.compile(r'\s*(\{\s*["\'}\d]|\[\s*(["\'\[\]{]|\d+\s*,))')


@dataclass(frozen=True)
class LabelsOperation(Operation):
    file: str | None = None
    names: tuple[str, ...] = ()
    top: int = 5
    softmax: bool = True

    @classmethod
    def check_required(cls, step: Step) -> None:
        if (step.file is None) == (step.names is None):
            raise InputError(f"Step {step.name!r}: give either file or names.")

    def signature(self) -> InputsAndOutputs:
        # A label file may hold fewer names than `top`, and it has not been read yet.
        shape = ("batch", min(self.top, len(self.names)) if self.names else "top")
        outputs = TensorType("labels", "BYTES", shape), TensorType("scores", "FP32", shape)
        return (TensorType("scores", "FP32", None),), outputs

    def reserve_bytes(self) -> int:
        return MIB

    def sample_inputs(self) -> Arrays:
        scores = np.linspace(0, 1, len(self.names), dtype=np.float32)
        return {"scores": scores[np.newaxis]} if self.names else {}

    def open(self, file: Path | None) -> TensorFunction:
        names = read_names(file) if file else self.names
        if not names:
            raise InputError(f"Step {self.step_name} has no class names. Give it file or names.")
        return partial(self._label, np.array([name.encode() for name in names], dtype=object))

    def _label(self, names: Array, inputs: Arrays) -> Arrays:
        scores = self._as_matrix(inputs["scores"], len(names))
        best = np.argsort(-scores, axis=1, kind="stable")[:, : self.top]
        if self.softmax:
            scores = _softmax(scores)
        return {"labels": names[best], "scores": np.take_along_axis(scores, best, axis=1)}

    def _as_matrix(self, scores: Array, classes: int) -> Array:
        """Reshape scores such as [classes] or [batch, classes, 1, 1] to [batch, classes]."""
        batch, *item = scores.shape if scores.ndim > 1 else (1, scores.size)
        if sum(size != 1 for size in item) > 1:
            raise InputError(
                f"Step {self.step_name} needs scores of shape [batch, classes], "
                f"but got {list(scores.shape)}. Feed it a classifier's output."
            )
        if (count := math.prod(item)) != classes:
            hint = " Some models have a background class first." * (abs(count - classes) == 1)
            raise InputError(
                f"Step {self.step_name} has {classes} class names, but got scores for {count} "
                f"classes. Give one name for each class, in the model's order.{hint}"
            )
        return scores.reshape(batch, classes).astype(np.float32, copy=False)


def _softmax(scores: Array) -> Array:
    finite = np.nan_to_num(scores, nan=np.nan).astype(np.float64)  # Clamps only infinities.
    powers = np.exp(finite - finite.max(axis=1, keepdims=True))
    probabilities: Array = powers / powers.sum(axis=1, keepdims=True)
    return probabilities.astype(np.float32)


def read_names(file: Path) -> tuple[str, ...]:
    """Read the class names from a label file, in class order."""
    size_bytes = file.stat().st_size
    if size_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"{file} has {format_bytes(size_bytes)}, but a label file may have "
            f"{format_bytes(MAX_FILE_BYTES)}. {_FORMATS_HINT}"
        )
    try:
        text = _decode_text(file.read_bytes())
        stripped = _COMMENT_OR_FENCE.sub("", text)
        names = _from_json(stripped) if _JSON_START.match(stripped) else _from_lines(text)
        if not names:
            raise ValueError("it is empty")
        # Reject a lone surrogate: JSON can express one, but a response can't encode it.
        "".join(names).encode()
    except ValueError as error:
        raise InputError(f"{file} is not a label file: {error}. {_FORMATS_HINT}") from error
    return tuple(unicodedata.normalize("NFC", " ".join(name.split())) for name in names)


def _decode_text(content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:  # UTF-16 without a byte-order mark.
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16, so save it as UTF-8") from error
    if "\0" in text:
        raise ValueError("it is not text")
    # Concatenated files contain byte-order marks, and old Windows tools append Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _from_lines(text: str) -> list[str]:
    if text.startswith("version https://git-lfs"):
        raise ValueError("it is a Git LFS pointer, so run `git lfs pull`")
    if re.match(r"\s*<(!doctype html|html)", text, re.IGNORECASE):
        raise ValueError("it is an HTML page, so link to the raw file")
    # A blank line between names is kept: some label sets skip classes that way.
    return re.split(r"\r*\n|\r", text.strip()) if text.strip() else []


def _from_json(text: str) -> list[str]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not valid JSON ({error.msg})") from error
    except RecursionError as error:
        raise ValueError("it is nested too deeply") from error
    if isinstance(document, dict):
        document = document.get("id2label", document)
    names = _sorted_by_class(document) if isinstance(document, dict) else document
    if not isinstance(names, list):
        raise ValueError("its id2label is not a table of names")
    for index, name in enumerate(names):
        if not isinstance(name, str):
            raise ValueError(f"the name of class {index} is {json.dumps(name)[:40]}, not a string")
    return list(map(str, names))


def _sorted_by_class(names: dict[str, object]) -> list[object]:
    if not all(key.isdecimal() for key in names):
        raise ValueError("it has no id2label with class numbers as keys")
    by_class = {int(key): name for key, name in names.items()}
    for index in range(len(by_class)):
        if index not in by_class:
            raise ValueError(f"it has no name for class {index}")
    return [by_class[index] for index in range(len(by_class))]
