"""The driver of a request that belongs to a sequence.

A window's input comes back to the gateway, which adds it to the sequence's window in request
order, and sends the stacked values on to the shards that read them.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe.errors import ShardpipeError
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher, Request
from shardpipe_worker.gateway.drivers.windows.store import Resolved, Slot, WindowStore


class WindowDriver:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.store = WindowStore()
        self._dispatcher = dispatcher
        self._slots: dict[Request, Slot] = {}
        self._requests: dict[Slot, Request] = {}

    async def infer(self, inputs: Arrays, sequence: SequenceInfo, request_id: str = "") -> Arrays:
        self._dispatcher.check_queue()
        request, slot = (
            self._dispatcher.new_request(self, inputs, request_id),
            self.store.open(sequence),
        )
        request.affinity, request.replay_group = sequence.source, slot.sequence
        self._slots[request], self._requests[slot] = slot, request
        try:
            return await self._dispatcher.run(request)
        finally:
            del self._slots[request], self._requests[slot]
            self._advance(self._send_results(self.store.close(slot)))

    def check(self, plan: Plan) -> None:
        pass

    def on_sent(self, request: Request) -> None:
        assert request.attempt
        windows = request.attempt.flow.windows
        self.store.enqueue(self._slots[request], windows)
        if windows:
            self._advance([request])  # A window may read an input of the pipeline itself.

    def on_tensors(self, request: Request) -> None:
        self._advance([request])

    def _advance(self, requests: Iterable[Request]) -> None:
        """Add the values that have come to their windows. That may unblock later requests."""
        queue = deque(requests)
        while queue:
            request = queue.popleft()
            if (attempt := request.attempt) is None:
                continue
            for window in attempt.flow.windows:
                if window.input in attempt.values and window.output not in attempt.fed:
                    value = attempt.values[window.input]
                    resolved = self.store.offer(self._slots[request], window, value)
                    queue += self._send_results(resolved)
            if len(attempt.fed) == len(attempt.flow.windows):
                self._dispatcher.try_finish(request)

    def _send_results(self, resolved: Resolved) -> list[Request]:
        """Feed each window's result to its request, or fail the request. Returns the requests."""
        for slot, window in resolved:
            request, result = self._requests[slot], slot.results[window.id]
            if request.attempt is None:
                continue
            if isinstance(result, ShardpipeError):
                self._dispatcher.reject(request, result)
            elif window in request.attempt.flow.windows:  # A replay may be on another plan.
                request.attempt.feed({window.output: None if result is None else np.stack(result)})
        return [self._requests[slot] for slot, _ in resolved]
