"""Finds the spec that a pipeline's pods should serve: the applied one, or else the served one."""

import functools
from dataclasses import dataclass

from shardpipe.api.spec import PipelineSpec
from shardpipe.errors import InputError
from shardpipe.models import sources
from shardpipe.spec.validation import parse_spec
from shardpipe.video.source import video_kind
from shardpipe_operator.kube.client import KubeClient
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.manifests.references import PodAccess, resolve_references
from shardpipe_operator.status.conditions import Cause


@dataclass(frozen=True)
class DesiredSpec:
    generation: int  # The resource's metadata.generation, not a rollout's.
    spec: PipelineSpec | None  # None if the applied spec is unusable and none was served.
    access: PodAccess  # The volume claims, tokens and devices that `spec` needs.
    new_worker_access: PodAccess  # Also covers the served spec, which new workers run at first.
    problem: Cause | None  # Why the applied spec is unusable.


def parse_cluster_spec(document: object) -> PipelineSpec:
    """Parse a spec, and reject the files and cameras that a pod can't open."""
    spec = parse_spec(document)
    for uri in sources.file_uris(spec):
        if sources.is_local(uri):
            raise InputError(
                f"{uri} is a local path, which pods can't read. "
                "Use http(s)://, hf://owner/repo/file or pvc://claim/file."
            )
        sources.parse_source(uri)
    for source in spec.sources:
        kind = video_kind(source.uri)
        if kind == "file":
            raise InputError(
                f"Source {source.name!r}: {source.uri} is a local path, which pods can't read. "
                "Use rtsp(s)://, http(s):// or /dev/videoN."
            )
        if kind == "device" and not source.device_resource:
            raise InputError(
                f"Source {source.name!r}: a pod gets {source.uri} only from a device plugin. "
                "Install one, and give its resource as deviceResource."
            )
    return spec


def find_desired_spec(
    api: KubeClient, pipeline: Pipeline, key: str, served: PipelineSpec | None
) -> DesiredSpec:
    get = functools.cache(lambda kind, name: api.get(kind, pipeline.namespace, name))
    earlier = resolve_references(served, key, get) if served else PodAccess()
    try:
        spec = parse_cluster_spec(pipeline.spec)
    except InputError as error:
        problem = Cause("InvalidSpec", str(error))
    else:
        access = resolve_references(spec, key, get)
        if not access.missing:
            return DesiredSpec(pipeline.generation, spec, access, access.including(earlier), None)
        problem = Cause("MissingReference", " ".join(access.missing))
    return DesiredSpec(pipeline.generation, served, earlier, earlier, problem)
