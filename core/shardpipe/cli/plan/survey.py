"""Surveys a pipeline on this machine, for local workers or for the nodes of a cluster file."""

from pathlib import Path

from msgspec.structs import replace

from shardpipe import local
from shardpipe.api.control import Survey
from shardpipe.api.spec import Nodes, PipelineSpec
from shardpipe.cli.render.progress import progress_display
from shardpipe.spec.cluster_file import load_cluster
from shardpipe.units import parse_bytes


def survey_locally(spec: PipelineSpec) -> Survey:
    workers, address = local.LocalWorkers.for_spec(spec), local.ListenAddress()
    with progress_display() as show, local.start("plan", workers, address) as running:
        return running.survey(spec, show)


def survey_for_file(spec: PipelineSpec, file: Path) -> Survey:
    """Survey with one single-threaded worker, since the file's speeds are relative to one core."""
    load_cluster(file, core_speed=1, base_bytes=0)  # Fail early, before a long download.
    survey = survey_locally(replace(spec, sources=(), nodes=Nodes(max=1, cpu=1)))
    (local_node,) = survey.cluster.nodes
    cluster = load_cluster(file, local_node.speed, local_node.base_bytes)
    if spec.nodes.memory:
        budget_bytes = parse_bytes(spec.nodes.memory)
        nodes = (replace(n, memory_bytes=min(n.memory_bytes, budget_bytes)) for n in cluster.nodes)
        cluster = replace(cluster, nodes=tuple(nodes))
    return replace(survey, cluster=cluster)
