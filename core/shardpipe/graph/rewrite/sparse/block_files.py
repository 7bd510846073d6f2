"""Each dense or sparse block of the weight is written once, to a file of its own."""

import shutil
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import numpy.typing as npt

from shardpipe.api.graph_edits import RowBand
from shardpipe.api.sparse import INDEX_BYTES, PrunedMatrix, WeightBlock
from shardpipe.api.value import fingerprint
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight
from shardpipe.graph.rewrite.weight_slices import SLICE_PREFIX, write_once

_Chunks = Iterator[npt.NDArray[np.float32]]


def block_name(matrix: PrunedMatrix, band: RowBand, clusters: tuple[int, ...]) -> str:
    """The name of the file that `write_block` writes for the same arguments."""
    return f"{SLICE_PREFIX}{fingerprint(matrix, band, clusters)}"


def write_block(weight: PrunedWeight, band: RowBand, clusters: tuple[int, ...] = ()) -> WeightBlock:
    """Writes a band's dense block, oriented as the weight is stored.

    With `clusters`, writes its sparse block instead, which has a column for each input in them.
    """
    outputs = weight.row_order[band.start : band.stop]
    inputs = weight.columns(clusters or band.dense)
    major, minor = (outputs, inputs) if weight.is_by_row else (inputs, outputs)
    name = block_name(weight.matrix, band, clusters)
    block = WeightBlock(name, (len(major), len(minor)), is_sparse=bool(clusters))

    def write(file: BinaryIO) -> None:
        chunks = (chunk.take(minor, axis=1) for chunk in weight.read(major))
        if not block.is_sparse:
            file.writelines(chunk.tobytes() for chunk in chunks)
            return
        is_kept = np.isin(inputs, weight.columns(band.sparse), kind="table")
        mask = np.broadcast_to(is_kept if weight.is_by_row else is_kept[:, None], block.shape)
        with tempfile.TemporaryFile(dir=weight.directory) as values:
            _write_csr(chunks, mask, file, values)

    write_once(weight.directory / block.name, write)
    return block


def _write_csr(
    chunks: _Chunks, mask: npt.NDArray[np.bool_], file: BinaryIO, values: BinaryIO
) -> None:
    """Writes CSR. The weights come last in the file, so `values` buffers them."""
    starts, done = np.zeros(len(mask) + 1, "<i8"), 0
    file.seek(len(starts) * INDEX_BYTES)
    for chunk in chunks:
        nonzero = np.flatnonzero((chunk != 0) & mask[done : done + len(chunk)])
        ends = nonzero.searchsorted(np.arange(1, len(chunk) + 1) * chunk.shape[1])
        starts[done + 1 : done + 1 + len(chunk)] = starts[done] + ends
        done += len(chunk)
        file.write((nonzero % chunk.shape[1]).astype("<i8").tobytes())
        values.write(chunk.take(nonzero).tobytes())
    if not starts[-1]:
        # The runtime refuses a matrix without weights, so it gets a zero.
        starts[1:] = 1
        file.write(bytes(INDEX_BYTES))
        values.write(np.float32(0).tobytes())
    values.seek(0)
    shutil.copyfileobj(values, file)
    file.seek(0)
    file.write(starts.tobytes())
