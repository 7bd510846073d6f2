"""Parting a request's rows between the branches of a tree, and putting them back in order."""

from collections.abc import Mapping, Sequence

import numpy as np

from shardpipe.api.flow import ROWS, Flow, Gate
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError


def run_gate(gate: Gate, inputs: Arrays) -> Arrays:
    """The step's inputs and `ROWS`, or nothing if no row passes."""
    earlier = {wire: inputs[rows] for wire, rows in gate.rows.items()}
    tests = list(earlier.values())
    if gate.scores:
        tests.append(meeting_rows(inputs[gate.scores], gate.classes, earlier.get(gate.scores)))
    if len(counts := {len(test) for test in tests} - {1}) > 1:
        raise InputError(f"Its inputs belong to batches of different sizes, {sorted(counts)}.")
    chosen = np.ones(1, bool)
    for test in tests:
        chosen = chosen & test
    if not chosen.any():
        return {}
    return {ROWS: chosen} | {
        name: inputs[wire] if name in gate.whole else _take(inputs[wire], earlier.get(wire), chosen)
        for name, wire in gate.passed.items()
    }


def gather(flow: Flow, values: Mapping[str, Array | None]) -> Arrays:
    """The outputs of which some source is present."""
    outputs = {}
    for name, tensor_ids in flow.sources.items():
        parts = [
            (array, values[flow.rows[wire]] if wire in flow.rows else None)
            for wire in tensor_ids
            if (array := values.get(wire)) is not None
        ]
        if parts:
            outputs[name] = _merge(name, parts)
    return outputs


def meeting_rows(scores: Array, classes: tuple[int, ...], held: Array | None = None) -> Array:
    """For each row of the request. Scores of one row decide for all."""
    if not scores.size:
        return np.zeros(1, bool)
    best = scores.reshape(len(scores) if scores.ndim > 1 else 1, -1).argmax(axis=1)
    met = np.isin(best, classes)
    if held is None or len(met) != held.sum():
        return met
    spread = np.zeros(len(held), bool)
    spread[held] = met
    return spread


def _take(array: Array, held: Array | None, chosen: Array) -> Array:
    """`held` tells which rows it has. An array with no axis of rows is the same for all."""
    if array.ndim and len(chosen) > 1:
        if held is not None and len(held) == len(chosen) and len(array) == held.sum():
            chosen = chosen[held]
        if len(array) == len(chosen) and not chosen.all():
            return np.compress(chosen, array, axis=0)
    return array


def _merge(name: str, parts: Sequence[tuple[Array, Array | None]]) -> Array:
    first, first_rows = parts[0]
    if first_rows is None or first_rows.all():
        return first
    count = len(first_rows)
    everyone = np.ones(count, bool)
    placed = []
    for array, held in parts:
        rows = everyone if held is None or len(held) != count else held
        own = _take(array, rows, rows)
        if own.shape != (rows.sum(), *first.shape[1:]):
            if len(parts) == 1:
                return first
            shapes = " and ".join(str(list(array.shape)) for array, _ in parts)
            raise InputError(
                f"The rows of this batch took branches that give output {name!r} the shapes "
                f"{shapes}, which can't be joined. Send one row at a time, or give each branch "
                "an output of its own."
            )
        placed.append((own, rows))
    blank = {"f": np.nan, "O": b""}.get(first.dtype.kind, 0)
    merged = np.full((count, *first.shape[1:]), blank, first.dtype)
    for own, rows in reversed(placed):
        merged[rows] = own
    return merged
