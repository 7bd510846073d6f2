"""The metrics of the plan in use and its nodes.

They are built for each scrape, so a node or plan that is gone leaves no series behind.
"""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from shardpipe.diagram.scene import Scene
from shardpipe_worker.gateway.frontend.backend import Backend


class PlanMetrics(Collector):
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def collect(self) -> Iterator[Metric]:
        is_ready = self._backend.unready_reason is None
        yield GaugeMetricFamily("shardpipe_ready", "1 if requests are accepted.", is_ready)
        if scene := self._backend.snapshot().scene:
            yield from _plan_metrics(scene)
            yield from _node_metrics(scene)


def _plan_metrics(scene: Scene) -> Iterator[Metric]:
    plan = scene.plan
    labels = {"plan": plan.id, "splits": ",".join(plan.splits)}
    yield InfoMetricFamily("shardpipe_plan", "The plan in use.", labels)
    yield GaugeMetricFamily(
        "shardpipe_predicted_requests_per_second",
        "The throughput that the plan is predicted to reach.",
        plan.predicted.throughput,
    )
    yield GaugeMetricFamily(
        "shardpipe_predicted_latency_seconds",
        "The predicted time for a request that has the pipeline to itself.",
        plan.predicted.latency_seconds,
    )
    nodes = GaugeMetricFamily("shardpipe_nodes", "Nodes, by their state.", labels=["state"])
    for state, count in scene.node_counts().items():
        nodes.add_metric([state], count)
    yield nodes


def _node_metrics(scene: Scene) -> Iterator[Metric]:
    def gauge(name: str, documentation: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(name, documentation, labels=["node"])

    busy = CounterMetricFamily(
        "shardpipe_node_busy_seconds", "Time that a worker has spent on shards.", labels=["node"]
    )
    queue = gauge("shardpipe_node_queued_requests", "Requests that are on a worker.")
    memory = gauge("shardpipe_node_memory_bytes", "A worker's resident memory.")
    budget = gauge("shardpipe_node_memory_budget_bytes", "What a worker may take.")
    for name, reading in (scene.readings or {}).items():
        busy.add_metric([name], reading.busy_seconds)
        queue.add_metric([name], reading.queued_requests)
        memory.add_metric([name], reading.resident_bytes)
        budget.add_metric([name], scene.plan.node(name).budget_bytes)
    yield from (busy, queue, memory, budget)
