"""Label files may be plain lists or JSON, in UTF-8, UTF-16 or UTF-32."""

import codecs
import json
import re
import unicodedata
from pathlib import Path

from shardpipe.errors import InputError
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
    if encoding is None and b"\0" in content[:2]:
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
