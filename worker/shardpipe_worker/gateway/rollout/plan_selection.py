"""Which plan to serve, given the nodes that are left and their roles. The same in each gateway."""

import asyncio
from collections.abc import Collection

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.errors import DoesNotFitError
from shardpipe.planner import make_plan
from shardpipe.planner.scenarios.motion import plan_for_roles


async def plan_to_serve(
    rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...]
) -> Plan:
    """A stored one if there is any. `moving` are the sources that see motion."""
    swapping = {source.name for source in rollout.spec.sources if source.role_swap}
    moving = tuple(name for name in moving if name in swapping)
    if foreseen := _stored_role_plan(rollout, excluded, moving):
        return foreseen
    usual = stored_plan(rollout, excluded) or await asyncio.to_thread(fresh_plan, rollout, excluded)
    if not moving:
        return usual
    summary, cluster = rollout.survey.summary, _remaining(rollout, excluded)
    return await asyncio.to_thread(plan_for_roles, rollout.spec, summary, cluster, usual, moving)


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


def _stored_role_plan(
    rollout: Rollout, excluded: Collection[str], moving: tuple[str, ...]
) -> Plan | None:
    """The plan foreseen for when these sources see motion, if it does without these nodes."""
    for plan in (role.plan or rollout.plan for role in rollout.roles if role.moving == moving):
        if not any(node.name in excluded for node in plan.nodes):
            return plan
    return None


def likely_plans(rollout: Rollout, plan: Plan) -> list[Plan]:
    """Those that may follow `plan` at a moment's notice."""
    roles = [rollout.plan, *(role.plan for role in rollout.roles)] if rollout.roles else []
    return [other for other in (*roles, *plan.fallbacks.values()) if other and other is not plan]


def _remaining(rollout: Rollout, excluded: Collection[str]) -> Cluster:
    cluster = rollout.survey.cluster
    return replace(cluster, nodes=tuple(n for n in cluster.nodes if n.name not in excluded))
