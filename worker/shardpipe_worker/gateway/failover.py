"""Which plan to serve from the nodes that are left. The same for every gateway. No I/O."""

from collections.abc import Collection

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.errors import DoesNotFitError
from shardpipe.planner import make_plan
from shardpipe.planner.roles import plan_for_roles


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
    cluster = _remaining(rollout, excluded)
    if not cluster.nodes:
        raise DoesNotFitError("No node is left.")
    return make_plan(
        rollout.spec, rollout.survey.summary, cluster, rollout.plan, fallbacks=False, relax=True
    )


def stored_role_plan(
    rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...]
) -> Plan | None:
    """The plan foreseen for when these sources see motion, if it does without these nodes."""
    for plan in (role.plan or rollout.plan for role in rollout.roles if role.moving == moving):
        if not any(node.name in excluded for node in plan.nodes):
            return plan
    return None


def fresh_role_plan(
    rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...], usual: Plan
) -> Plan:
    """`usual` is what would be served if no source saw motion."""
    cluster = _remaining(rollout, excluded)
    return plan_for_roles(rollout.spec, rollout.survey.summary, cluster, usual, moving)


def likely_plans(rollout: Rollout, plan: Plan) -> list[Plan]:
    """Those that may follow `plan` at a moment's notice."""
    roles = [rollout.plan, *(role.plan for role in rollout.roles)] if rollout.roles else []
    return [other for other in (*roles, *plan.fallbacks.values()) if other and other is not plan]


def _remaining(rollout: Rollout, excluded: Collection[str]) -> Cluster:
    cluster = rollout.survey.cluster
    return replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name not in excluded))
