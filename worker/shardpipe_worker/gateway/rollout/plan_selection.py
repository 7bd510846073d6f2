"""Selecting the plan for the surviving nodes. It is deterministic, so all gateways agree."""

import asyncio
from collections.abc import Collection

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.errors import DoesNotFitError
from shardpipe.planner.planner import make_plan
from shardpipe.planner.scenarios.cameras import plan_for_roles


async def select_plan(rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...]) -> Plan:
    """Use one of the rollout's stored plans, or else plan anew. `moving` sources see motion."""
    swappable = {source.name for source in rollout.spec.sources if source.role_swap}
    moving = tuple(name for name in moving if name in swappable)
    if role_plan := _stored_role_plan(rollout, excluded, moving):
        return role_plan
    base = _stored_plan(rollout, excluded) or await asyncio.to_thread(_new_plan, rollout, excluded)
    if not moving:
        return base
    summary, cluster = rollout.survey.summary, _surviving_cluster(rollout, excluded)
    return await asyncio.to_thread(plan_for_roles, rollout.spec, summary, cluster, base, moving)


def _stored_plan(rollout: Rollout, excluded: Collection[str]) -> Plan | None:
    """The rollout's plan or one of its fallbacks, if any of them avoids the excluded nodes."""
    plan = rollout.plan
    fallbacks = [plan.fallbacks.get(node) for node in sorted(excluded)]
    for candidate in filter(None, (plan, *fallbacks)):
        if not any(node.name in excluded for node in candidate.nodes):
            return candidate
    return None


def _new_plan(rollout: Rollout, excluded: Collection[str]) -> Plan:
    """Plan for losses that no stored fallback covers. Raises DoesNotFitError."""
    cluster = _surviving_cluster(rollout, excluded)
    if not cluster.nodes:
        raise DoesNotFitError("No node is left.")
    return make_plan(
        rollout.spec, rollout.survey.summary, cluster, rollout.plan, fallbacks=False, relax=True
    )


def _stored_role_plan(
    rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...]
) -> Plan | None:
    """The stored plan for when these sources see motion, if it avoids the excluded nodes."""
    for plan in (role.plan or rollout.plan for role in rollout.roles if role.moving == moving):
        if not any(node.name in excluded for node in plan.nodes):
            return plan
    return None


def likely_next_plans(rollout: Rollout, plan: Plan) -> list[Plan]:
    """The fallbacks and role plans that may replace `plan` without notice."""
    roles = [rollout.plan, *(role.plan for role in rollout.roles)] if rollout.roles else []
    return [other for other in (*roles, *plan.fallbacks.values()) if other and other is not plan]


def _surviving_cluster(rollout: Rollout, excluded: Collection[str]) -> Cluster:
    cluster = rollout.survey.cluster
    return replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name not in excluded))
