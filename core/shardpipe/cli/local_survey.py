"""Measuring a pipeline on this machine, for its own workers or for machines in a file."""

from pathlib import Path

from msgspec.structs import replace

from shardpipe import local
from shardpipe.api.control import Survey
from shardpipe.api.spec import Nodes, PipelineSpec
from shardpipe.cli.render.progress import progress_display
from shardpipe.spec.cluster_file import load_cluster
from shardpipe.units import parse_bytes


def survey_here(spec: PipelineSpec) -> Survey:
    workers = local.Workers.for_spec(spec)
    with progress_display() as show, local.start("plan", workers, local.Listen()) as running:
        return running.survey(spec, show)


def survey_for_file(spec: PipelineSpec, file: Path) -> Survey:
    """The file's speeds are relative to one core, so one worker with one thread measures."""
    load_cluster(file, core_speed=1, base_bytes=0)  # Its mistakes first, before a long download.
    survey = survey_here(replace(spec, sources=(), nodes=Nodes(max=1, cpu=1)))
    (here,) = survey.cluster.nodes
    cluster = load_cluster(file, here.speed, here.base_bytes)
    if spec.nodes.memory:
        budget_bytes = parse_bytes(spec.nodes.memory)
        nodes = (replace(n, memory_bytes=min(n.memory_bytes, budget_bytes)) for n in cluster.nodes)
        cluster = replace(cluster, nodes=tuple(nodes))
    return replace(survey, cluster=cluster)
