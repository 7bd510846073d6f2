"""The gateway's Prometheus metrics for routing and failover."""

from typing import get_args

from prometheus_client import Counter, Gauge

from shardpipe.api.plan import Plan
from shardpipe_worker.gateway.status.snapshot import Cause

WAITING = Gauge("shardpipe_requests_waiting", "Requests held in the gateway's queue.")
IN_FLIGHT = Gauge("shardpipe_requests_under_way", "Requests that are with the workers.")
REPLAYS = Counter("shardpipe_replays", "Requests that were sent again, on another plan.")
NODE_LOSSES = Counter("shardpipe_node_losses", "Times that a node was given up.", ["node"])
BRANCH_REQUESTS = Counter(
    "shardpipe_branch_requests", "Requests that met a step's condition, by share of rows.", ["step"]
)
_PLAN_CHANGES = Counter(
    "shardpipe_plan_changes", "Times that another plan was taken into use.", ["cause"]
)

# Export 0 first, since Prometheus sees no increase in a series that starts at 1.
for _cause in get_args(Cause):
    _PLAN_CHANGES.labels(_cause)


def count_plan_change(cause: Cause, plan: Plan) -> None:
    _PLAN_CHANGES.labels(cause).inc()
    for node in plan.nodes:
        NODE_LOSSES.labels(node.name)  # From 0, as above.
