"""The driver of a plain request: its inputs go to the workers, and its outputs come back."""

from shardpipe.api.plan import Plan
from shardpipe.arrays import Arrays
from shardpipe.errors import InputError
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher, Request


class SingleRequestDriver:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    async def infer(self, inputs: Arrays, request_id: str = "") -> Arrays:
        self._dispatcher.check_queue()
        return await self._dispatcher.run(self._dispatcher.new_request(self, inputs, request_id))

    def check(self, plan: Plan) -> InputError | None:
        if not plan.flow.windows:
            return None
        step = plan.flow.windows[0].step.partition(":")[0]
        return InputError(
            f"Step {step!r} looks back at the earlier requests of a stream. "
            "Name the stream with the parameter sequence_id."
        )

    def on_sent(self, request: Request) -> None:
        pass

    def on_tensors(self, request: Request) -> None:
        self._dispatcher.try_finish(request)
