"""The gateway's part in one try at a request: what it sends to workers, and what it has back."""

from collections.abc import Callable, Sequence

from shardpipe.api.flow import Window
from shardpipe.api.plan import TRUNK, input_tensor_id
from shardpipe.arrays import Arrays, Values, with_crops
from shardpipe.runtime.gate import gather
from shardpipe_worker.gateway.dispatch.router import Choice, Router
from shardpipe_worker.routes import GATEWAY
from shardpipe_worker.transport.messages import RequestContext, Tensors
from shardpipe_worker.transport.tensors import pack

Send = Callable[[str, Tensors, Sequence[memoryview]], None]


class Attempt:
    def __init__(self, context: RequestContext, router: Router, choice: Choice, send: Send) -> None:
        self.number = context.attempt
        self.router = router
        self.scale = choice.scale
        self.workers = choice.estimates.keys()
        self.flow = router.deployment.plan.flow
        self.values: Values = {}
        """By wire, of those that the gateway reads."""
        self.worker_seconds: dict[str, float] = {}
        """What can be held against the plan only once it is known which branches were taken."""
        self._full_windows: list[str] = []
        self._ticket = context
        self._itinerary = router.routes.resolve(choice.route)
        self._send = send
        self._unfed = list(self.flow.windows)
        self._unsent = set(self.flow.windows)

    def set_out(self, inputs: Arrays) -> None:
        values = with_crops(
            {input_tensor_id(n): a for n, a in inputs.items()}, self._itinerary.crops
        )
        self._deliver(values, self._itinerary.entries(values))

    def newly_fed(self) -> list[Window]:
        """The windows whose input has come since the last call."""
        fed = [window for window in self._unfed if window.input in self.values]
        self._unfed = [window for window in self._unfed if window not in fed]
        return fed

    def send_window(self, window: Window, values: Values) -> None:
        """Only the first call for a window counts."""
        if window in self._unsent:
            self._unsent.remove(window)
            self._full_windows += [wire for wire, value in values.items() if value is not None]
            values = with_crops(values, self._itinerary.crops)
            self._deliver(values, self._itinerary.deliveries(values))

    def note_time(self, worker: str, seconds: float) -> None:
        if self.flow.decisions or self.flow.windows:
            self.worker_seconds[worker] = seconds
        else:
            self.router.paces.observe(worker, seconds, self.scale)

    def branches(self) -> dict[str, float]:
        """Those that it took, each with the share of its rows. For when it has its outputs."""
        passed = {step: self.values.get(wire) for step, wire in self.flow.decisions.items()}
        shares = {s: float(r.mean()) for s, r in passed.items() if r is not None and r.size}
        return shares | dict.fromkeys((TRUNK, *self._full_windows), 1.0)

    def outputs(self) -> Arrays | None:
        """None until all is known. It need not wait for a branch whose gate let nothing pass."""
        flow, values = self.flow, self.values
        closed = {w for w, rows in flow.rows.items() if rows in values and values[rows] is None}
        if self._unsent or not all(wire in values or wire in closed for wire in flow.tensor_ids):
            return None
        return gather(flow, values)

    def _deliver(self, values: Values, deliveries: dict[str, list[str]]) -> None:
        for node, tensor_ids in deliveries.items():
            own = {wire: values[wire] for wire in tensor_ids}
            if node == GATEWAY:
                self.values |= own
            else:
                self._send(self.router.deployment.addresses[node], *pack(self._ticket, own))
