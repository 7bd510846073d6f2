"""The ordered stream on a WebSocket, as our own client uses it."""

import numpy as np
import pytest

from shardpipe.api.flow import SequenceInfo
from shardpipe.errors import InputError
from shardpipe.protocol.websocket import connect
from shardpipe.units import MIB
from tests.support.front_ends import front_ends


async def test_replies_and_errors_keep_the_order_of_their_requests():
    large, wrong, small = np.full(2 * MIB, 1, np.uint8), np.ones(1), np.full(1, 3, np.uint8)
    with front_ends() as served:
        served.backend.takes(("x", "UINT8", ("n",)))
        async with connect(f"http://{served.http}/v2/models/echo/stream", {}) as client:
            for index, array in enumerate((large, wrong, small)):
                await client.send({"x": array}, SequenceInfo("door", index=index))
            assert (await client.receive())["x"][0] == 1
            with pytest.raises(InputError, match="but is FP64"):
                await client.receive()
            assert (await client.receive())["x"][0] == 3
        assert [sequence.index for sequence in served.backend.sequences] == [0, 2]
