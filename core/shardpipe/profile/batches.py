"""Finding the layers that can take a batch of requests, and timing those that may gain by it."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from shardpipe.api.summary import BATCH_SIZES, Layer, LayerCost
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe.graph.analysis.batch_independence import keeps_rows
from shardpipe.profile.operator_trials import Bench
from shardpipe.profile.stopwatch import Stopwatch
from shardpipe.runtime.errors import OutOfMemoryError
from shardpipe.runtime.session import Session
from shardpipe.units import MIB

_RUNS = 3
_LEAST_WEIGHT_BYTES = MIB
_WEIGHTS_PER_TENSOR = 64
"""A batch saves reading the weights again, which only counts where they dwarf the tensors."""


def with_batch_costs(
    bench: Bench, layer: Layer, tensors: dict[str, SizedTensor], values: Arrays
) -> Layer:
    """`tensors` has its inputs and outputs, and `values` its inputs."""
    if not keeps_rows(bench.graph, layer.start, layer.stop):
        return layer
    layer = replace(layer, keeps_rows=True)
    span = bench.graph.span(layer.start, layer.stop)
    tensor_bytes = sum(tensors[name].size_bytes for name in (*layer.inputs, *layer.outputs))
    least_bytes = max(_LEAST_WEIGHT_BYTES, _WEIGHTS_PER_TENSOR * tensor_bytes)
    if not least_bytes <= bench.weight_bytes(span) <= bench.budget.room_bytes():
        return layer
    inputs = {name: values[name] for name in layer.inputs}
    with bench.built(span, tensors) as file:
        return replace(
            layer,
            mapped=_timed(bench, file, inputs, layer.mapped, packed=False),
            packed=layer.packed and _timed(bench, file, inputs, layer.packed, packed=True),
        )


def _timed(bench: Bench, file: Path, inputs: Arrays, cost: LayerCost, *, packed: bool) -> LayerCost:
    with suppress(OutOfMemoryError, InputError), bench.budget.enforced():
        session = Session(file, bench.threads, packed)
        alone, small, large = (
            _seconds(session, inputs, size, bench.threads) for size in (1, *BATCH_SIZES)
        )
        return replace(cost, batch_factors=(small / alone, large / alone))
    return cost


def _seconds(session: Session, inputs: Arrays, size: int, threads: int) -> float:
    stacked = {name: np.concatenate([array] * size) for name, array in inputs.items()}
    times = []
    for _ in range(_RUNS):
        stopwatch = Stopwatch(threads)
        session(stacked)
        times.append(stopwatch.seconds())
    return max(min(times), 1e-9)
