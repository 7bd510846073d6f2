"""Turns the spec and status types into the structural schema that a CRD needs."""

import msgspec
from msgspec import inspect

from shardpipe.api.spec import Model, Nodes, PipelineSpec, Source, Step, Toleration
from shardpipe.api.status import PipelineStatus
from shardpipe.spec.validation import MIN_WORKER_BYTES, OP_FIELDS
from shardpipe.units import MIB
from shardpipe_operator.names import Object

_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+) *"
_SCALARS: dict[type[inspect.Type], str] = {
    inspect.StrType: "string",
    inspect.IntType: "integer",
    inspect.FloatType: "number",
    inspect.BoolType: "boolean",
}
_BOUNDS = {"ge": "minimum", "le": "maximum", "pattern": "pattern"}  # From msgspec to OpenAPI.


def cel_rules(rules: dict[str, str]) -> Object:
    """Build the schema extension for CEL rules, each of which is mapped to its error message."""
    validations = [{"rule": rule, "message": message} for rule, message in rules.items()]
    return {"x-kubernetes-validations": validations} if rules else {}


def _keyed_by(key: str) -> Object:
    return {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": [key]}


def _only_for(operation: str, settings: tuple[str, ...]) -> tuple[str, str]:
    """Return the CEL rule, and its message, that only `operation` may have these `settings`."""
    names = dict(zip(Step.__struct_fields__, Step.__struct_encode_fields__, strict=True))
    fields = [names[setting] for setting in settings]
    any_set = " || ".join(f"has(self.{name})" for name in fields)
    return (
        f"(has(self.op) && self.op == '{operation}') || !({any_set})",
        f"{', '.join(fields)} {'are' if fields[1:] else 'is'} only for op: {operation}",
    )


_REMOTE_URI = {
    "self.matches('^(?i)(https?|hf|pvc)://.')": (
        "pods can't read a local path: use http(s)://, hf://owner/repo/file or pvc://claim/file"
    )
}
_MIN_MEMORY = f"{MIN_WORKER_BYTES // MIB}Mi"
_HAS_MIN_MEMORY = (  # What CEL can't parse as a quantity is left to the operator.
    f"type(self) == int ? self >= {MIN_WORKER_BYTES} : "
    f"!isQuantity(self) || !quantity(self).isLessThan(quantity('{_MIN_MEMORY}'))"
)

_TYPE_RULES: dict[type, dict[str, str]] = {  # CEL rules, and their error messages.
    PipelineSpec: {
        "has(self.model) != (has(self.steps) && size(self.steps) > 0)": "give either model or steps"
    },
    Step: {
        "has(self.model) != has(self.op)": "give either model or op",
        "!has(self.op) || self.op != 'labels' || has(self.file) != has(self.names)": (
            "op: labels needs either file or names"
        ),
        "!has(self.op) || self.op != 'window' || has(self.size)": "op: window needs size",
        "!has(self.rate) || has(self.when)": "rate is only for a step with when",
        **dict(_only_for(operation, settings) for operation, settings in OP_FIELDS.items()),
    },
    Toleration: {
        "has(self.key) || self.operator == 'Exists'": "without a key, operator must be Exists",
        "self.operator != 'Exists' || !has(self.value) || size(self.value) == 0": (
            "operator: Exists takes no value"
        ),
        "!has(self.tolerationSeconds) || (has(self.effect) && self.effect == 'NoExecute')": (
            "tolerationSeconds is only for effect: NoExecute"
        ),
    },
}
_FIELD_RULES: dict[tuple[type, str], dict[str, str]] = {
    (Model, "uri"): _REMOTE_URI,
    (Step, "file"): _REMOTE_URI,
    (Source, "uri"): {
        "self.matches('^((rtsps?|https?)://.|/dev/(video[0-9]+$|v4l/.))')": (
            "pods can't read a local path: use /dev/videoN, rtsp(s):// or http(s)://"
        )
    },
    (PipelineSpec, "max_latency"): {
        f"self.matches(r'^{_NUMBER}(us|µs|ms|s|m)$')": "give a duration such as 900ms or 1.5s"
    },
    (Nodes, "memory"): {
        f"type(self) == int || self.matches(r'^{_NUMBER}(k|[KMGT]i?)?B?$')": (
            "give a size such as 600Mi or 2Gi"
        ),
        _HAS_MIN_MEMORY: f"a worker needs at least {_MIN_MEMORY}",
    },
}
_FIELD_KEYWORDS: dict[tuple[type, str], Object] = {
    (PipelineSpec, "steps"): _keyed_by("name"),
    (PipelineSpec, "sources"): _keyed_by("name"),
    (Nodes, "cpu"): {"pattern": f"^{_NUMBER}m?$", "maxLength": 32, "minimum": 0.001},
    (Nodes, "memory"): {"maxLength": 32},
    (PipelineStatus, "conditions"): _keyed_by("type"),
}


def schema_of(kind: type) -> Object:
    return _convert(inspect.type_info(kind))


def _convert(info: inspect.Type) -> Object:
    match info:
        case inspect.Metadata():
            return _convert(info.type) | (info.extra_json_schema or {})
        case inspect.UnionType():
            return _union([one for one in info.types if not isinstance(one, inspect.NoneType)])
        case inspect.StructType():
            return _struct(info)
        case inspect.LiteralType():
            return {"type": "string", "enum": list(info.values)}
        case inspect.DictType():
            values = _convert(info.value_type)
            return {"type": "object", "additionalProperties": values} | _bounds(info, "Properties")
        case inspect.VarTupleType():
            return {"type": "array", "items": _convert(info.item_type)} | _bounds(info, "Items")
        case _:
            return {"type": _SCALARS[type(info)]} | _bounds(info, "Length")


def _union(members: list[inspect.Type]) -> Object:
    schemas = [_convert(member) for member in members]
    if len(schemas) == 1:
        return schemas[0]
    if {schema["type"] for schema in schemas} == {"integer", "string"}:
        return {"x-kubernetes-int-or-string": True}
    # A structural schema can express no other union, so the operator validates these fields.
    return {"x-kubernetes-preserve-unknown-fields": True}


def _struct(info: inspect.StructType) -> Object:
    properties = {}
    for field in info.fields:
        schema = _convert(field.type) | _FIELD_KEYWORDS.get((info.cls, field.name), {})
        schema |= cel_rules(_FIELD_RULES.get((info.cls, field.name), {}))
        if field.default not in (msgspec.NODEFAULT, None, (), "", 0):
            schema["default"] = field.default
        properties[field.encode_name] = schema
    required = [field.encode_name for field in info.fields if field.required]
    return {
        "description": " ".join((info.cls.__doc__ or "").split()),
        "type": "object",
        **({"required": required} if required else {}),
        "properties": properties,
        **cel_rules(_TYPE_RULES.get(info.cls, {})),
    }


def _bounds(info: inspect.Type, unit: str) -> Object:
    """Translate msgspec's constraints. `unit` completes the keywords for length, as in maxItems."""
    keywords = {"min_length": f"min{unit}", "max_length": f"max{unit}", **_BOUNDS}
    values = {keyword: getattr(info, name, None) for name, keyword in keywords.items()}
    return {keyword: value for keyword, value in values.items() if value is not None}
