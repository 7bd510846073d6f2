"""Splitting a model, running its shards in this process, and comparing with the whole."""

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np
import onnx

from shardpipe.api.graph_edits import Crop
from shardpipe.api.plan import ModelPart
from shardpipe.api.summary import Layer, LayerCost, StepSummary
from shardpipe.arrays import crop
from shardpipe.graph.analysis.layers import layers
from shardpipe.graph.analysis.metadata import graph_metadata
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader.prepare import prepare
from shardpipe.graph.rewrite.shard_model import assemble, extract
from shardpipe.profile.layers import sized_tensor
from shardpipe.runtime.session import Session
from shardpipe.splits.split import Segment
from shardpipe.splits.splitter import Splitter
from tests.support.graphs import run_whole

TOLERANCE = 1e-4


class Subject:
    """A prepared model with the shapes of one request. Each layer is said to take a second."""

    def __init__(self, model, inputs, parent):
        """`model` is a ModelProto, or a file that has its directory to itself."""
        if isinstance(model, onnx.ModelProto):
            self.file = Path(tempfile.mkdtemp(dir=parent)) / "model.onnx"
            onnx.save(model, self.file)
        else:
            self.file = model
        self.directory = self.file.parent
        prepare(self.file, self.directory)
        self.graph = PreparedGraph.load(self.directory)
        self.inputs = inputs
        self.step = _as_sent(self._summary(), StepSummary)
        self.splitter = Splitter(self.step, speed=100.0)

    def everywhere(self, split, shares):
        """One segment of all layers."""
        return [Segment(0, len(self.step.layers), tuple(range(len(shares))), split, tuple(shares))]

    def run(self, shards, inputs):
        values = dict(inputs)
        for shard in shards:
            part = _as_sent(shard.program, ModelPart)
            model = assemble(self.graph, self.directory, part.edits, part.inputs, part.outputs)
            for own, array in self._session(model, part.packed)(feed(shard, values)).items():
                assert shard.outputs[own] not in values
                values[shard.outputs[own]] = array.copy()
        return values

    def check(self, segments, *other_inputs):
        """Asserts that the shards answer as the model does, also for `other_inputs`."""
        shards = self.splitter.shard_candidates(segments)
        for inputs in (self.inputs, *other_inputs):
            values = self.run(shards, inputs)
            for name, expected in run_whole(self.file, inputs).items():
                assert values[name].shape == expected.shape
                limit = TOLERANCE * np.abs(expected).max(initial=0)
                np.testing.assert_allclose(values[name], expected, rtol=0, atol=limit)
            if inputs is self.inputs:
                for shard in shards:
                    sizes = Counter({name: values[name].nbytes for name in shard.outputs.values()})
                    for own, array in feed(shard, values).items():
                        sizes[shard.inputs[own]] += array.nbytes
                    assert sizes == shard.sizes
        return shards

    def _session(self, model, packed=False):
        file = self.directory / "shard.onnx"
        file.write_bytes(model.SerializeToString())
        return Session(file, 1, packed)

    def _summary(self):
        graph, values, cost = self.graph, dict(self.inputs), LayerCost(1.0, 0, 0, 0)
        tensors = {t.name: sized_tensor(t.name, values[t.name], t) for t in graph.inputs}
        found = []
        for s in layers(graph):
            model = extract(graph, s.start, s.stop, [tensors[n].type for n in s.inputs], s.outputs)
            for name, array in self._session(model)(values).items():
                values[name] = array.copy()
                tensors[name] = sized_tensor(name, array, graph.tensor_type(name))
            found.append(Layer(s.name, s.start, s.stop, s.inputs, s.outputs, s.weights, cost, cost))
        metadata = graph_metadata(graph, found, tensors)
        return StepSummary(
            "model", graph.signature(""), tuple(found), tensors, graph.weights, metadata
        )


def floats(rng, *shape):
    return np.asarray(rng.standard_normal(shape), np.float32)


def random_shares(rng):
    return tuple(rng.uniform(1, 4, rng.integers(2, 7)).tolist())


def is_spread(shards):
    return len({shard.member for shard in shards}) > 1


_SERVE = """
import sys
from pathlib import Path
import msgspec, numpy, onnxruntime
from shardpipe.api.plan import ModelPart
from shardpipe.models.cache import ModelCache
from shardpipe.profile.meter import Growth
from shardpipe.runtime.programs.registry import open_program

cache, folder = ModelCache(Path(sys.argv[1])), Path(sys.argv[2])
parts = msgspec.json.decode((folder / "parts").read_bytes(), type=list[ModelPart])
feeds = [dict(numpy.load(folder / f"{index}.npz")) for index in range(len(parts))]
growth = Growth()
programs = [open_program(cache, part, 1) for part in parts]
for _ in range(3):
    for program, feed in zip(programs, feeds):
        program(feed)
print(growth.peak_bytes())
"""


def member_peak_bytes(cache, shards, values):
    """The memory that opening and running these built shards adds to a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "parts").write_bytes(msgspec.json.encode([p.program for p in shards]))
        for index, shard in enumerate(shards):
            np.savez(Path(folder, f"{index}.npz"), **feed(shard, values))
        command = [sys.executable, "-c", _SERVE, cache.root, folder]
        return int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def feed(shard, values):
    """The inputs of a shard or a shard candidate, cropped as their senders do it."""
    inputs = {own: values[name] for own, name in shard.inputs.items()}
    crops = [x for x in getattr(shard.program, "edits", ()) if isinstance(x, Crop)]
    return inputs | {x.name: crop(inputs[x.name], x.region) for x in crops}


def sent_bytes(shards):
    """The bytes sent between members, by (sender, receiver)."""
    producers = {name: shard.member for shard in shards for name in shard.outputs.values()}
    messages = {
        (producers[name], shard.member, name): shard.sizes[name]
        for shard in shards
        for name in shard.inputs.values()
        if producers.get(name, shard.member) != shard.member
    }
    totals = {}
    for (sender, receiver, _), size in messages.items():
        totals[sender, receiver] = totals.get((sender, receiver), 0) + size
    return totals


def _as_sent(value, kind):
    return msgspec.json.decode(msgspec.json.encode(value), type=kind)
