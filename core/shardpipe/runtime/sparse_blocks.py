"""Memory-maps the blocks of pruned weights, which a shard's model takes as extra inputs."""

from pathlib import Path

import msgspec
import numpy as np
import onnxruntime as ort

from shardpipe.api.sparse import BLOCKS_KEY, INDEX_BYTES, WEIGHT_BYTES, WeightBlock
from shardpipe.errors import UnavailableError


def map_blocks(session: ort.InferenceSession, directory: Path) -> dict[str, object]:
    """The inputs to add to every run of `session`, by name. Nothing is copied."""
    listed = session.get_modelmeta().custom_metadata_map.get(BLOCKS_KEY, "[]")
    blocks = msgspec.json.decode(listed, type=list[WeightBlock])
    return {block.name: _map(block, directory / block.name) for block in blocks}


def _map(block: WeightBlock, file: Path) -> object:
    try:
        content = np.asarray(np.memmap(file, np.uint8, "r"))
    except OSError as error:
        raise UnavailableError(f"Can't map {file}: {error.strerror}.") from error
    if not block.is_sparse:
        return content.view("<f4").reshape(block.shape)
    # The file is CSR: row offsets, then column indices, then values.
    offset_bytes = (block.shape[0] + 1) * INDEX_BYTES
    count = (len(content) - offset_bytes) // (INDEX_BYTES + WEIGHT_BYTES)
    offsets, columns, values = np.split(content, [offset_bytes, offset_bytes + count * INDEX_BYTES])
    tensor = ort.SparseTensor.sparse_csr_from_numpy(
        np.array(block.shape),
        values.view("<f4"),
        columns.view("<i8"),
        offsets.view("<i8"),
        ort.OrtDevice.make("cpu", 0),
    )
    return ort.OrtValue.ort_value_from_sparse_tensor(tensor)
