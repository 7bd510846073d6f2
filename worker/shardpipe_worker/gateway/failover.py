"""Which plan to serve from the nodes that are left. The same for every gateway. No I/O."""

from collections.abc import Collection

from msgspec.structs import replace

from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.errors import DoesNotFitError
from shardpipe.planner import make_plan


def stored_plan(rollout: Rollout, excluded: Collection[str]) -> Plan | None:
    """The rollout's plan or one of its fallbacks, if one of them does without these nodes."""
    plan = rollout.plan
    fallbacks = [plan.fallbacks.get(node) for node in sorted(excluded)]
    for candidate in filter(None, (plan, *fallbacks)):
        if not any(node.name in excluded for node in candidate.nodes):
            return candidate
    return None


def fresh_plan(rollout: Rollout, excluded: Collection[str]) -> Plan:
    """For a second loss, which no stored fallback foresees. Raises DoesNotFitError."""
    survey = rollout.survey
    nodes = tuple(node for node in survey.cluster.nodes if node.name not in excluded)
    if not nodes:
        raise DoesNotFitError("No node is left.")
    cluster = replace(survey.cluster, nodes=nodes)
    return make_plan(
        rollout.spec, survey.summary, cluster, rollout.plan, fallbacks=False, relax=True
    )
