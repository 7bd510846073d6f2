"""Gates: send a request's rows down the branches of a tree, and merge the outputs back in order.

A row mask has one boolean for each row of the request, and says which rows a tensor holds.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from shardpipe.api.flow import ROWS, Flow, Gate
from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError


def run_gate(gate: Gate, inputs: Arrays) -> Arrays:
    """Return the step's inputs, cut to the rows that pass, and their mask. {} if none passes."""
    masks = {tensor_id: inputs[rows] for tensor_id, rows in gate.rows.items()}
    conditions = list(masks.values())
    if gate.scores:
        conditions.append(matching_rows(inputs[gate.scores], gate.classes, masks.get(gate.scores)))
    if len(counts := {len(condition) for condition in conditions} - {1}) > 1:
        raise InputError(f"Its inputs belong to batches of different sizes, {sorted(counts)}.")
    passing = np.ones(1, bool)  # A mask of length 1 broadcasts to any number of rows.
    for condition in conditions:
        passing = passing & condition
    if not passing.any():
        return {}
    return {ROWS: passing} | {
        name: inputs[key] if name in gate.whole else _select(inputs[key], masks.get(key), passing)
        for name, key in gate.passed.items()
    }


def gather_outputs(flow: Flow, values: Mapping[str, Array | None]) -> Arrays:
    """Merge the branches' tensors into the pipeline's outputs. Absent outputs are left out."""
    outputs = {}
    for name, tensor_ids in flow.sources.items():
        branches = [
            (array, values[flow.rows[tensor_id]] if tensor_id in flow.rows else None)
            for tensor_id in tensor_ids
            if (array := values.get(tensor_id)) is not None
        ]
        if branches:
            outputs[name] = _merge(name, branches)
    return outputs


def matching_rows(scores: Array, classes: tuple[int, ...], mask: Array | None = None) -> Array:
    """The mask of the rows whose best class is in `classes`. A single row decides for all.

    If `scores` holds only the rows in `mask`, the result is widened to all rows of the request.
    """
    if not scores.size:
        return np.zeros(1, bool)
    best = scores.reshape(len(scores) if scores.ndim > 1 else 1, -1).argmax(axis=1)
    matches = np.isin(best, classes)
    if mask is None or len(matches) != mask.sum():
        return matches
    expanded = np.zeros(len(mask), bool)
    expanded[mask] = matches
    return expanded


def _select(array: Array, mask: Array | None, passing: Array) -> Array:
    """Keep the `passing` rows of an array that holds the rows `mask`, if it has a batch axis."""
    if array.ndim and len(passing) > 1:
        if mask is not None and len(mask) == len(passing) and len(array) == mask.sum():
            passing = passing[mask]  # Narrow it to the rows that the array holds.
        if len(array) == len(passing) and not passing.all():
            return np.compress(passing, array, axis=0)
    return array


def _merge(name: str, branches: Sequence[tuple[Array, Array | None]]) -> Array:
    """Merge arrays by their row masks. The first that has a row wins; a missing row is blank."""
    first, first_mask = branches[0]
    if first_mask is None or first_mask.all():
        return first
    count = len(first_mask)
    all_rows = np.ones(count, bool)
    placed = []
    for array, mask in branches:
        rows = all_rows if mask is None or len(mask) != count else mask
        selected = _select(array, rows, rows)  # Drops rows only if it has all of the request's.
        if selected.shape != (rows.sum(), *first.shape[1:]):
            if len(branches) == 1:
                return first
            shapes = " and ".join(str(list(array.shape)) for array, _ in branches)
            raise InputError(
                f"The rows of this batch took branches that give output {name!r} the shapes "
                f"{shapes}, which can't be joined. Send one row at a time, or give each branch "
                "an output of its own."
            )
        placed.append((selected, rows))
    blank = {"f": np.nan, "O": b""}.get(first.dtype.kind, 0)  # For floats, BYTES and the rest.
    merged = np.full((count, *first.shape[1:]), blank, first.dtype)
    for selected, rows in reversed(placed):  # The first branch is written last, so it wins.
        merged[rows] = selected
    return merged
