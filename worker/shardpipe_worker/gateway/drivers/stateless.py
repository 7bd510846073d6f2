"""The drivers of requests that belong to no sequence: a client's, and the warm-up."""

import numpy as np

from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher, Request
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.routes import Route


class SingleRequestDriver:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    async def infer(self, inputs: Arrays, request_id: str = "") -> Arrays:
        self._dispatcher.check_queue()
        return await self._dispatcher.run(self._dispatcher.new_request(self, inputs, request_id))

    def check(self, plan: Plan) -> InputError | None:
        if not plan.flow.windows:
            return None
        step = plan.flow.windows[0].step.partition(":")[0]  # An implicit window is "step:frames".
        return InputError(
            f"Step {step!r} looks back at the earlier requests of a stream. "
            "Name the stream with the parameter sequence_id."
        )

    def on_sent(self, request: Request) -> None:
        pass

    def on_tensors(self, request: Request) -> None:
        self._dispatcher.try_finish(request)


class WarmUpDriver:
    """Passes a request through every step of a deployment that is not active yet."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    async def infer(self, router: Router, route: Route, inputs: Arrays) -> Arrays:
        request = self._dispatcher.new_request(self, inputs, "warm-up")
        return await self._dispatcher.run_on(request, router, route)

    def check(self, plan: Plan) -> None:
        pass

    def on_sent(self, request: Request) -> None:
        if request.attempt and request.attempt.flow.windows:
            self.on_tensors(request)  # A window may read an input of the pipeline itself.

    def on_tensors(self, request: Request) -> None:
        """Fill each window by repeating its one value, since there is no sequence."""
        attempt = request.attempt
        assert attempt
        for window in attempt.flow.windows:
            if window.input in attempt.values and window.output not in attempt.fed:
                value = attempt.values[window.input]
                stacked = None if value is None else np.stack([value] * window.size)
                attempt.feed({window.output: stacked})
        if len(attempt.fed) == len(attempt.flow.windows):
            self._dispatcher.try_finish(request)
