"""One attempt at a request: the tensors that the gateway sends, and those that have come back."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from shardpipe.api.control import BranchCounts
from shardpipe.api.plan import TRUNK, input_tensor_id
from shardpipe.arrays import Arrays, Values, with_regions
from shardpipe.runtime.programs.gate import gather_outputs
from shardpipe_worker.gateway.dispatch.router import RouteChoice, Router
from shardpipe_worker.gateway.status import metrics
from shardpipe_worker.routes import GATEWAY
from shardpipe_worker.transport.messages import RequestContext, Tensors
from shardpipe_worker.transport.tensors import encode_tensors

Send = Callable[[str, Tensors, Sequence[memoryview]], None]


class Attempt:
    def __init__(
        self, context: RequestContext, router: Router, choice: RouteChoice, send: Send
    ) -> None:
        self.number = context.attempt
        self.router = router
        self.scale = choice.scale  # The request's size, as a multiple of a typical request's.
        self.workers = choice.estimates.keys()  # The addresses on its route.
        self.flow = router.deployment.plan.flow
        self.values: Values = {}  # The tensors that the gateway reads, by tensor id.
        self.fed: dict[str, bool] = {}
        """The tensors that the driver has fed, each with whether it was present."""
        self.worker_seconds: dict[str, float] = {}
        """Each worker's time, kept until the branches taken, and so the planned time, are known."""
        self._context = context
        self._route = router.routes.resolve(choice.route)
        self._send = send

    def send_inputs(self, inputs: Arrays) -> None:
        named: Values = {input_tensor_id(name): array for name, array in inputs.items()}
        values = with_regions(named, self._route.regions)
        self._deliver(values, self._route.initial_deliveries(values))

    def feed(self, values: Values) -> None:
        """Send tensors that the driver has made to the shards that read them."""
        self.fed |= {tensor_id: value is not None for tensor_id, value in values.items()}
        values = with_regions(values, self._route.regions)
        self._deliver(values, self._route.deliveries(values))

    def record_time(self, worker: str, seconds: float) -> None:
        if self.flow.has_branches:
            self.worker_seconds[worker] = seconds
        else:
            self.router.slowdowns.observe(worker, seconds, self.scale)

    def branches(self) -> dict[str, float]:
        """The branches taken, each with its share of the rows. A window's result starts one too."""
        masks = {step: self.values.get(mask) for step, mask in self.flow.decisions.items()}
        shares = {s: float(m.mean()) for s, m in masks.items() if m is not None and m.size}
        fed = (tensor_id for tensor_id, is_present in self.fed.items() if is_present)
        return shares | dict.fromkeys((TRUNK, *fed), 1.0)

    def outputs(self) -> Arrays | None:
        """None until all have come. A branch whose gate passed no row is not waited for."""
        flow, values = self.flow, self.values
        skipped = {t for t, mask in flow.rows.items() if mask in values and values[mask] is None}
        if not all(tensor_id in values or tensor_id in skipped for tensor_id in flow.tensor_ids):
            return None
        return gather_outputs(flow, values)

    def _deliver(self, values: Values, deliveries: dict[str, list[str]]) -> None:
        for node, tensor_ids in deliveries.items():
            delivered = {tensor_id: values[tensor_id] for tensor_id in tensor_ids}
            if node == GATEWAY:
                self.values |= delivered
            else:
                self._send(
                    self.router.deployment.addresses[node],
                    *encode_tensors(self._context, delivered),
                )


class BranchCounter:
    """Counts the branches that answered requests took, so that the plan can follow their rates."""

    def __init__(self) -> None:
        self._requests = 0
        self._runs = defaultdict[str, float](float)

    def add(self, attempt: Attempt) -> None:
        """Count a finished attempt, and pass its workers' times to the slowdown tracker."""
        branches = attempt.branches()
        for worker, seconds in attempt.worker_seconds.items():
            attempt.router.slowdowns.observe(worker, seconds, attempt.scale, branches)
        self._requests += 1
        for step in attempt.flow.decisions:
            self._runs[step] += branches.get(step, 0)
            metrics.BRANCH_REQUESTS.labels(step).inc(branches.get(step, 0))

    def counts(self) -> BranchCounts:
        return BranchCounts(self._requests, dict(self._runs))
