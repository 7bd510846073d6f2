import asyncio

import numpy as np
from msgspec.structs import replace

from shardpipe.api.flow import SequenceInfo
from shardpipe_worker.gateway.drivers.windows.driver import WindowDriver
from tests.support.plans import TENSOR_BYTES, plan_of, stage
from tests.worker.gateway.dispatch.test_dispatcher import WHOLE, Rig


async def test_a_source_keeps_to_its_nodes_and_does_not_hold_up_another():
    plan = plan_of(stage(WHOLE, "a", "b"), queue=2)
    rig = Rig(replace(plan, node_sets={"door": ("a",), "yard": ("b",)}))
    driver = WindowDriver(rig.dispatcher)
    inputs = {"x": np.zeros(TENSOR_BYTES, np.uint8)}
    tasks = [
        asyncio.create_task(driver.infer(inputs, SequenceInfo(source, source=source)))
        for source in ["door"] * 5 + ["yard"]
    ]
    await asyncio.sleep(0)
    assert [worker for worker, _ in rig.sent] == ["a", "a", "b"]
    for task in tasks:
        task.cancel()
