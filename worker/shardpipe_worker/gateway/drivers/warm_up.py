"""The driver of a warm-up request, which has to pass through every step of a new deployment."""

import numpy as np

from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher, Request
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.routes import Route


class WarmUpDriver:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    async def infer(self, router: Router, route: Route, inputs: Arrays) -> Arrays:
        request = self._dispatcher.new_request(self, inputs, "warm-up")
        return await self._dispatcher.run_on(request, router, route)

    def check(self, plan: Plan) -> None:
        pass

    def on_sent(self, request: Request) -> None:
        if request.attempt and request.attempt.flow.windows:
            self.on_tensors(request)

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
