import weakref

import numpy as np
from msgspec.structs import replace

from shardpipe.api.graph_edits import Crop
from shardpipe.api.plan import BatchPolicy, ModelPart, OffloadedProgram
from shardpipe_worker.node.dataflow import Dataflow
from shardpipe_worker.routes import GATEWAY, RoutingTable
from shardpipe_worker.transport.messages import RequestContext
from tests.support.plans import plan_of, shard, stage

ROUTE = RoutingTable(
    plan_of(
        stage([shard("fork", [".x"], ["left", "right"])], "a"),
        stage([shard("join", ["left", "right"], ["p"]), shard("last", ["p"], ["y"])], "bb"),
    )
).resolve((0, 0))


def context(attempt):
    return RequestContext("gateway", attempt, "first", (0, 0))


def tensors(*tensor_ids):
    return {tensor_id: np.zeros(10, np.uint8) for tensor_id in tensor_ids}


def test_a_shard_is_ready_when_all_inputs_of_one_request_have_arrived():
    dataflow = Dataflow("b")
    dataflow.receive(context(0), ROUTE, tensors("left"))
    dataflow.receive(context(1), ROUTE, tensors("right"))
    assert dataflow.next_task() is None
    dataflow.receive(context(1), ROUTE, tensors("left"))
    task = dataflow.next_task()
    assert (task.context.attempt, task.shard.id) == (1, "join")
    assert dataflow.next_task() is None


def test_a_request_is_finished_before_the_next_is_started():
    dataflow = Dataflow("b")
    for attempt in (0, 1):
        dataflow.receive(context(attempt), ROUTE, tensors("left", "right"))
    outgoing = dataflow.complete(dataflow.next_task(), tensors("p"))
    assert (outgoing.deliveries, outgoing.ack) == ({}, None)
    task = dataflow.next_task()
    assert (task.context.attempt, task.shard.id) == (0, "last")
    outgoing = dataflow.complete(task, tensors("y"))
    assert outgoing.deliveries.keys() == {GATEWAY}
    assert outgoing.ack.size_bytes == 40


def test_a_node_is_sent_only_the_region_that_its_shard_reads():
    part = ModelPart("", 0, 1, (), (), False, (Crop("t", ((-1, 2, 5),)),))
    reader = replace(shard("reader", ["t"], ["y"]), program=part)
    plan = plan_of(stage([shard("maker", [".x"], ["t"])], "a"), stage([reader], "b"))
    route = RoutingTable(plan).resolve((0, 0))
    sender, receiver = Dataflow("a"), Dataflow("b")
    sender.receive(context(0), route, tensors(".x"))
    sent = sender.complete(sender.next_task(), {"t": np.arange(10)}).deliveries["b"]
    assert [array.tolist() for array in sent.values()] == [[2, 3, 4]]
    receiver.receive(context(0), route, sent)
    assert receiver.next_task().inputs["t"].tolist() == [2, 3, 4]


def test_an_offloaded_shard_batches_requests_of_any_shape_up_to_the_byte_limit():
    offloaded = replace(
        shard("offloaded", [".x"], ["y"]), program=OffloadedProgram("", 0, 1, (), ("y",), 8, 60)
    )
    route, dataflow = RoutingTable(plan_of(stage([offloaded], "a"))).resolve((0,)), Dataflow("a")
    for attempt, width in enumerate((10, 20, 40, 30)):
        dataflow.receive(context(attempt), route, {".x": np.zeros((1, width), np.uint8)})
    batch = dataflow.batch_with(dataflow.next_task(), BatchPolicy("offloaded", 2, 8, 60, 0, 0, 1))
    assert [task.context.attempt for task in batch] == [0, 1, 3]
    assert dataflow.next_task().context.attempt == 2


def test_a_dropped_request_frees_its_tensors_and_sends_nothing():
    dataflow = Dataflow("b")
    waiting = tensors("left")
    still_held = weakref.ref(waiting["left"])
    dataflow.receive(context(0), ROUTE, waiting)
    dataflow.receive(context(1), ROUTE, tensors("left", "right"))
    dataflow.receive(context(2), ROUTE, tensors("left", "right"))
    del waiting
    running = dataflow.next_task()
    dataflow.drop(lambda _: True)
    assert still_held() is None
    assert dataflow.complete(running, tensors("p")).deliveries == {}
    assert dataflow.next_task() is None
