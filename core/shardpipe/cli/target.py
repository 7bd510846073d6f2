"""Resolves TARGET and the command-line overrides to a pipeline's name and spec."""

import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

import msgspec
from msgspec.structs import replace

from shardpipe.api.spec import GROUP, KIND, VERSION, Model, PipelineSpec, Section, Source, Step
from shardpipe.cli.options import Overrides
from shardpipe.errors import InputError
from shardpipe.models.sources import expand_home, is_local, parse_source
from shardpipe.spec.validation import parse_spec
from shardpipe.spec.yaml_loader import convert, read_documents, suggestion
from shardpipe.video.source import video_kind

_PIPELINE_SUFFIXES = (".yaml", ".yml", ".json")


@dataclass(frozen=True)
class NamedSpec:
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


def load_target(target: str, overrides: Overrides | None = None) -> NamedSpec:
    overrides = overrides or Overrides()
    if not target:
        raise InputError("TARGET is empty. Give an ONNX file, a model URI or a pipeline file.")
    parse_source(target)  # Raises for a malformed model URI.
    if is_local(target) and target.lower().endswith(_PIPELINE_SUFFIXES):
        path = expand_home(target)
        pipeline, folder = _read_pipeline(path, overrides.name), path.absolute().parent
    else:
        file_name = target if "://" not in target else unquote(urlsplit(target).path)
        spec = PipelineSpec(model=Model(target))
        pipeline, folder = NamedSpec(PurePosixPath(file_name).stem or "model", spec), Path.cwd()
    name = pipeline.name if overrides.name is None else overrides.name
    if not name or name in (".", "..") or re.search(r"[/{}\0\ud800-\udfff]", name):
        raise InputError(
            f"The name {name!r} can't be part of a URL. Give a --name without /, {{ and }}."
        )
    spec = _apply_overrides(pipeline.spec, overrides)
    shapes = dict(map(_parse_shape, overrides.shapes or ()))
    steps = tuple(_resolve_step(step, folder, shapes) for step in spec.steps or spec.all_steps)
    spec = replace(spec, model=steps[0].model) if spec.model else replace(spec, steps=steps)
    spec = replace(spec, sources=tuple(_resolve_source(source, folder) for source in spec.sources))
    return NamedSpec(name, replace(spec, samples=spec.samples and _absolute(spec.samples, folder)))


def _read_pipeline(path: Path, name: str | None) -> NamedSpec:
    """Read one pipeline from a file, which may also hold other resources, such as a Secret."""
    documents = [item for document in read_documents(path) for item in _unwrap_list(document)]
    resources = [convert(d, _Resource, path.name) for d in documents if d.get("kind") == KIND]
    by_name = {str(item.metadata.name or path.stem): item for item in resources}
    if not by_name:
        kinds = [kind for item in documents if isinstance(kind := item.get("kind"), str)]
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
        return NamedSpec(chosen, parse_spec(resource.spec))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _unwrap_list(document: object) -> list[dict[str, Any]]:
    """Return a document's resources. `kubectl get -o yaml` wraps them in a List."""
    items = document.get("items") if isinstance(document, dict) else None
    resources = items if isinstance(items, list) else [document]
    return [item for item in resources if isinstance(item, dict)]


def _apply_overrides(spec: PipelineSpec, overrides: Overrides) -> PipelineSpec:
    def given(**values: object) -> dict[str, object]:
        return {key: value for key, value in values.items() if value is not None}

    document = msgspec.to_builtins(spec)
    splits = overrides.splits and re.findall(r"[^,\s]+", overrides.splits)
    nodes = given(max=overrides.nodes, memory=overrides.memory, cpu=overrides.threads)
    document |= given(
        objective=overrides.objective,
        maxLatency=overrides.max_latency,
        wire=overrides.wire,
        splits=[] if splits == "" else splits,
        nodes=document.get("nodes", {}) | nodes,
    )
    try:
        return parse_spec(document)
    except InputError as error:
        # The file was valid, so an override is at fault: name its option in place of the field.
        message = str(error).replace("spec.maxLatency", "--max-latency")
        message = re.sub(r"^spec\.(?:nodes\.)?(\w+)(?:\[\d+])?", r"--\1", message)
        raise InputError(message) from error


def _parse_shape(text: str) -> tuple[str, tuple[int, ...]]:
    name, _, sizes = text.rpartition("=")
    if not name or not re.fullmatch(r"[\[(]?\s*(\d+\s*([,x]\s*\d+\s*)*)?[])]?", sizes):
        raise InputError(f"--shape {text!r} is not of the form NAME=1,3,224,224.")
    return name.strip(), tuple(map(int, re.findall(r"\d+", sizes)))


def _resolve_step(step: Step, folder: Path, shapes: dict[str, tuple[int, ...]]) -> Step:
    """Make a step's paths absolute, and apply --shape to the inputs that no other step feeds."""
    if step.model:
        given = {name: shape for name, shape in shapes.items() if name not in step.inputs}
        uri = _absolute(step.model.uri, folder)
        return replace(step, model=replace(step.model, uri=uri, shapes=step.model.shapes | given))
    return replace(step, file=step.file and _absolute(step.file, folder))


def _resolve_source(source: Source, folder: Path) -> Source:
    is_file = video_kind(source.uri) == "file"
    return replace(source, uri=_absolute(source.uri, folder)) if is_file else source


def _absolute(uri: str, folder: Path) -> str:
    if is_local(uri) and "://" not in uri:
        uri = str(folder / expand_home(uri))
    parse_source(uri)  # Raises for a malformed model URI.
    return uri
