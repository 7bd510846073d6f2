"""From TARGET and the options to a pipeline's name and spec."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

import msgspec
from msgspec.structs import replace

from shardpipe.api.spec import GROUP, KIND, VERSION, Model, PipelineSpec, Section, Source, Step
from shardpipe.errors import InputError
from shardpipe.models.sources import home_expanded, is_local, parse_source
from shardpipe.spec.validation import parse_spec
from shardpipe.spec.yaml_loader import convert, read_documents, suggestion
from shardpipe.video.address import kind_of

_PIPELINE_SUFFIXES = (".yaml", ".yml", ".json")


@dataclass(frozen=True)
class Overrides:
    nodes: int | None
    memory: str | None
    threads: int | None
    objective: str | None
    max_latency: str | None
    splits: str | None
    shapes: Sequence[str] | None
    wire: str | None = None


@dataclass(frozen=True)
class Pipeline:
    name: str
    spec: PipelineSpec


class _Metadata(msgspec.Struct, frozen=True):
    name: str | int = ""


class _Resource(Section, frozen=True):
    api_version: str
    kind: str
    spec: dict[str, Any]
    metadata: _Metadata = msgspec.field(default_factory=_Metadata)
    status: Any = None


def load_target(target: str, overrides: Overrides, name: str | None = None) -> Pipeline:
    if not target:
        raise InputError("TARGET is empty. Give an ONNX file, a model URI or a pipeline file.")
    parse_source(target)
    if is_local(target) and target.lower().endswith(_PIPELINE_SUFFIXES):
        path = home_expanded(target)
        pipeline, folder = _read_pipeline(path, name), path.absolute().parent
    else:
        file_name = target if "://" not in target else unquote(urlsplit(target).path)
        spec = PipelineSpec(model=Model(target))
        pipeline, folder = Pipeline(PurePosixPath(file_name).stem or "model", spec), Path.cwd()
    name = pipeline.name if name is None else name
    if not name or name in (".", "..") or re.search(r"[/{}\0\ud800-\udfff]", name):
        raise InputError(
            f"The name {name!r} can't be part of a URL. Give a --name without /, {{ and }}."
        )
    spec = _overridden(pipeline.spec, overrides)
    shapes = dict(map(_parse_shape, overrides.shapes or ()))
    steps = tuple(_localized(step, folder, shapes) for step in spec.steps or spec.all_steps)
    spec = replace(spec, model=steps[0].model) if spec.model else replace(spec, steps=steps)
    spec = replace(spec, sources=tuple(_local_source(source, folder) for source in spec.sources))
    return Pipeline(name, replace(spec, samples=spec.samples and _absolute(spec.samples, folder)))


def _read_pipeline(path: Path, name: str | None) -> Pipeline:
    """Other kinds of resource, such as a Secret, may share the file."""
    documents = [item for found in read_documents(path) for item in _items(found)]
    resources = [convert(d, _Resource, path.name) for d in documents if d.get("kind") == KIND]
    by_name = {str(found.metadata.name or path.stem): found for found in resources}
    if not by_name:
        kinds = [kind for found in documents if isinstance(kind := found.get("kind"), str)]
        instead = f", only {', '.join(map(repr, kinds))}" if kinds else ""
        raise InputError(
            f"{path} has no document with `kind: {KIND}`{instead}. A pipeline file has that line, "
            f"`apiVersion: {GROUP}/{VERSION}` and a `spec`."
        )
    if len(by_name) < len(resources):
        raise InputError(f"{path} has two pipelines of one name. Give each its own metadata.name.")
    if len(by_name) > 1 and name not in by_name:
        raise InputError(
            f"{path} has several pipelines: pick one with --name. {suggestion(name or '', by_name)}"
        )
    chosen = name if name in by_name else next(iter(by_name))
    resource = by_name[chosen]
    if resource.api_version != f"{GROUP}/{VERSION}":
        raise InputError(f"{path}: apiVersion is {resource.api_version}, not {GROUP}/{VERSION}.")
    try:
        return Pipeline(chosen, parse_spec(resource.spec))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _items(document: object) -> list[dict[str, Any]]:
    """`kubectl get -o yaml` wraps its resources in a List."""
    items = document.get("items") if isinstance(document, dict) else None
    found = items if isinstance(items, list) else [document]
    return [item for item in found if isinstance(item, dict)]


def _overridden(spec: PipelineSpec, overrides: Overrides) -> PipelineSpec:
    def given(**values: object) -> dict[str, object]:
        return {key: value for key, value in values.items() if value is not None}

    document = msgspec.to_builtins(spec)
    splits = overrides.splits and re.findall(r"[^,\s]+", overrides.splits)
    nodes = given(max=overrides.nodes, memory=overrides.memory, cpu=overrides.threads)
    document |= given(objective=overrides.objective, maxLatency=overrides.max_latency)
    document |= given(wire=overrides.wire)
    document |= given(
        splits=[] if splits == "" else splits, nodes=document.get("nodes", {}) | nodes
    )
    try:
        return parse_spec(document)
    except InputError as error:
        raise InputError(_as_option(str(error))) from error


def _as_option(message: str) -> str:
    """The file was valid by itself, so what is wrong now was typed as an option."""
    message = message.replace("spec.maxLatency", "--max-latency")
    return re.sub(r"^spec\.(?:nodes\.)?(\w+)(?:\[\d+])?", r"--\1", message)


def _parse_shape(text: str) -> tuple[str, tuple[int, ...]]:
    name, _, sizes = text.rpartition("=")
    if not name or not re.fullmatch(r"[\[(]?\s*(\d+\s*([,x]\s*\d+\s*)*)?[])]?", sizes):
        raise InputError(f"--shape {text!r} is not of the form NAME=1,3,224,224.")
    return name.strip(), tuple(map(int, re.findall(r"\d+", sizes)))


def _localized(step: Step, folder: Path, shapes: dict[str, tuple[int, ...]]) -> Step:
    if step.model:
        own = {name: shape for name, shape in shapes.items() if name not in step.inputs}
        uri = _absolute(step.model.uri, folder)
        return replace(step, model=replace(step.model, uri=uri, shapes=step.model.shapes | own))
    return replace(step, file=step.file and _absolute(step.file, folder))


def _local_source(source: Source, folder: Path) -> Source:
    is_file = kind_of(source.uri) == "file"
    return replace(source, uri=_absolute(source.uri, folder)) if is_file else source


def _absolute(uri: str, folder: Path) -> str:
    if is_local(uri) and "://" not in uri:
        uri = str(folder / home_expanded(uri))
    parse_source(uri)
    return uri
