import asyncio
from types import SimpleNamespace

from msgspec.structs import replace

from shardpipe.api.control import Rollout
from shardpipe.api.spec import PipelineSpec
from shardpipe_worker.gateway.rollout.deployments import NodeFailedError
from shardpipe_worker.gateway.rollout.lifecycle import PlanPhase, RolloutReceived
from shardpipe_worker.gateway.rollout.plan_controller import PlanController
from shardpipe_worker.losses import Losses
from tests.support.plans import plan_of, shard, stage

PLAN = plan_of(stage([shard("all", [".x"], ["y"])], "a"))
FIRST = Rollout(1, 1, PipelineSpec(), {"a": "a"}, None, PLAN)


async def test_work_that_fails_as_it_is_cancelled_does_not_disturb_the_next():
    loads = asyncio.Queue()

    async def load(rollout, plan, losses):
        loads.put_nowait(rollout.generation)
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            if rollout is FIRST:
                raise NodeFailedError("a", "it is no longer used") from None
            raise

    deployments = SimpleNamespace(
        load=load, watch=lambda _: None, known_losses=Losses, discard_candidate=lambda: None
    )
    controller = PlanController(deployments, dispatcher=None)
    for rollout in (FIRST, replace(FIRST, generation=2)):
        controller.handle(RolloutReceived(rollout))
        assert await asyncio.wait_for(loads.get(), 10) == rollout.generation
    assert (controller.state.phase, controller.state.losses) == (PlanPhase.LOADING, Losses())
