"""Loads hand-written YAML into typed values, with errors that say how to fix the file."""

import difflib
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import yaml
from msgspec import inspect

from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes

_T = TypeVar("_T")
MAX_FILE_BYTES = 4 * MIB
MAX_DEPTH = 64

_SYNTAX_HINTS = {  # Advice for a file that fails to parse, by text that the file contains.
    "\t": "Indent with spaces, not tabs.",
    "\N{NO-BREAK SPACE}": "Replace its no-break spaces, which come with text from web pages.",
    "```": "Remove the ``` lines around it.",
}
_TYPE_HINTS = {  # Advice for a value of the wrong type, by the pattern of msgspec's message.
    r"Expected str, got (bool|int|float|date)": "Put it in quotes, to make it text.",
    r"Expected (int|float|bool), got str": "Write it without quotes or a unit.",
    r"Expected array, got (str|int|float)": "Put even a single value in brackets.",
}


class _StrictLoader(yaml.SafeLoader):
    """A loader that rejects deep nesting and duplicate keys (PyYAML silently keeps the last).

    It drops keys that have no value, as Kubernetes does.
    """

    _depth = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        if self._depth == MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        mapping = super().construct_mapping(node, deep)
        return {key: value for key, value in mapping.items() if value is not None}


def read_documents(path: Path) -> list[object]:
    """Read a YAML file's non-empty documents. It is UTF-8, or UTF-16 with a byte-order mark."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from error
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is above {format_bytes(MAX_FILE_BYTES)}, too large for YAML.")
    try:
        return [item for item in yaml.load_all(content, _StrictLoader) if item is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hints = (f" {hint}" for text, hint in _SYNTAX_HINTS.items() if text.encode() in content)
        raise InputError(
            f"{path}{line} is not valid YAML: {error.problem}.{''.join(hints)}"
        ) from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {error}.") from error


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the closest choice, or else lists all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(wrong.lower(), by_lower, n=1, cutoff=0.65)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}."


def convert(document: object, kind: type[_T], label: str) -> _T:
    """Convert a document to `kind`. `label`, such as "spec", starts the path in an error."""
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        problem, _, location = str(error).partition(" - at ")  # Such as "... - at `$.steps[0]`".
        path = location.rpartition("$")[2].rstrip("`")
        raise InputError(f"{label}{path}: {_explain(problem, _types_at(kind, path))}") from error


def parse_quantity(parse: Callable[[Any], float], text: object, path: str) -> float:
    """Parse a field such as a size or a duration, naming its `path` in an error."""
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_positive(parse: Callable[[Any], float], text: object, path: str) -> float:
    if (value := parse_quantity(parse, text, path)) <= 0:
        raise InputError(f"{path}: {text} must be above zero.")
    return value


def _explain(problem: str, expected: list[inspect.Type]) -> str:
    """Reword one of msgspec's validation errors for the author of a YAML file."""
    if match := re.fullmatch(r"Object contains unknown field `(.*)`", problem):
        return f"unknown field {match[1]!r}. {_unknown_field_hint(match[1], _fields(expected))}"
    if match := re.fullmatch(r"Invalid enum value '(.*)'", problem):
        values = [str(v) for t in expected if isinstance(t, inspect.LiteralType) for v in t.values]
        return f"unknown value {match[1]!r}. {suggestion(match[1], values)}"
    if match := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"{match[1]!r} is required."
    if problem.startswith("Expected `object") and (fields := _fields(expected)):
        return f"expected fields, as in {{{next(iter(fields))}: ...}}, not a single value or list."
    patterns = [t.pattern for t in expected if isinstance(t, inspect.StrType) and t.pattern]
    if patterns and problem.startswith(("Expected `str` of", "Expected `str` matching")):
        problem += "" if "matching" in problem else f" that matches {patterns[0]}"
    problem = problem.replace("`", "").replace(" | null", "")
    hints = (f" {hint}" for pattern, hint in _TYPE_HINTS.items() if re.fullmatch(pattern, problem))
    return f"{problem[0].lower()}{problem[1:]}.{''.join(hints)}"


def _unknown_field_hint(wrong: str, fields: dict[str, inspect.Type]) -> str:
    """Suggest a fix. A field that is spelt correctly has often lost its indentation."""
    parents = [name for name, kind in fields.items() if wrong in _fields(_union_members(kind))]
    return f"It belongs under {' or '.join(parents)}." if parents else suggestion(wrong, fields)


def _fields(types: list[inspect.Type]) -> dict[str, inspect.Type]:
    structs = (item for item in types if isinstance(item, inspect.StructType))
    return {field.encode_name: field.type for struct in structs for field in struct.fields}


def _types_at(kind: type, path: str) -> list[inspect.Type]:
    """Return the types that are allowed at a path such as `.steps[0].model`."""
    types = _union_members(inspect.type_info(kind))
    for name in re.findall(r"\.(\w+)|\[[^]]*]", path):  # An index, such as [0], gives "".
        inner = [_fields(types).get(name)] if name else [_element_type(item) for item in types]
        types = [member for item in inner if item for member in _union_members(item)]
    return types


def _element_type(container: inspect.Type) -> inspect.Type | None:
    return getattr(container, "item_type", None) or getattr(container, "value_type", None)


def _union_members(item: inspect.Type) -> list[inspect.Type]:
    if isinstance(item, inspect.Metadata):
        return _union_members(item.type)
    if isinstance(item, inspect.UnionType):
        return [member for nested in item.types for member in _union_members(nested)]
    return [item]
