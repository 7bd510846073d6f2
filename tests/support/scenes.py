"""Real plans of synthetic models, one of each kind that the diagram has to show."""

from msgspec.structs import replace

from shardpipe.cli.target import load_target
from shardpipe.diagram.scene import Scene
from shardpipe.models.cache import ModelCache
from shardpipe.planner.planner import make_plan
from tests.support import networks
from tests.support.profiling import profile
from tests.support.summaries import cluster_of, model_spec, summary_of


def scene_of(spec, summary, cluster):
    return Scene(spec, summary, make_plan(spec, summary, cluster, fallbacks=False))


def pipeline(speeds=(1, 1, 0.5)):
    summary = summary_of([0.01] * 12, [10] * 12)
    return scene_of(model_spec(splits=("pipeline",)), summary, cluster_of(speeds, 500))


def replicas(count=3):
    return scene_of(model_spec(), summary_of([0.01] * 4, [1] * 4), cluster_of([1] * count, 500))


def layer_split(*splits):
    network = networks.Network(1, 3, 112, 112).convolution(64).convolution(64)
    summary = network.convolution(128, stride=2).convolution(32, stride=8).dense(4096).dense(100)
    spec = model_spec(objective="latency", splits=splits)
    return scene_of(spec, summary.summary(), cluster_of([0.2] * 3, 500))


def profiled(target, splits=("pipeline",), count=3):
    """Return the scene of a real, small model or pipeline."""
    spec = replace(load_target(str(target)).spec, splits=splits)
    summary = profile(ModelCache(target.parent / "cache"), spec)
    return scene_of(spec, summary, cluster_of([0.01] * count, 400))


def renamed_layers(scene, name):
    (step,) = scene.summary.steps
    layers = tuple(replace(layer, name=name) for layer in step.layers)
    summary = replace(scene.summary, steps=(replace(step, layers=layers),))
    return Scene(scene.spec, summary, scene.plan)
