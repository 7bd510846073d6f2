import weakref

import numpy as np
from msgspec.structs import replace

from shardpipe.api.graph_edits import Crop
from shardpipe.api.plan import BatchPolicy, ModelPart, OffloadedProgram
from shardpipe_worker.node.dataflow import Dataflow
from shardpipe_worker.routes import GATEWAY, RoutingTable
from shardpipe_worker.transport.messages import RequestContext
from tests.support.plans import plan_of, shard, stage

ITINERARY = RoutingTable(
    plan_of(
        stage([shard("fork", [".x"], ["left", "right"])], "a"),
        stage([shard("join", ["left", "right"], ["p"]), shard("last", ["p"], ["y"])], "bb"),
    )
).resolve((0, 0))


def context(attempt):
    return RequestContext("gateway", attempt, "first", (0, 0))


def tensors(*wires):
    return {wire: np.zeros(10, np.uint8) for wire in wires}


def test_a_shard_fires_when_all_inputs_of_one_request_have_come():
    flow = Dataflow("b")
    flow.receive(context(0), ITINERARY, tensors("left"))
    flow.receive(context(1), ITINERARY, tensors("right"))
    assert flow.next_firing() is None
    flow.receive(context(1), ITINERARY, tensors("left"))
    firing = flow.next_firing()
    assert (firing.context.attempt, firing.shard.id) == (1, "join")
    assert flow.next_firing() is None


def test_a_request_is_finished_before_the_next_is_started():
    flow = Dataflow("b")
    for attempt in (0, 1):
        flow.receive(context(attempt), ITINERARY, tensors("left", "right"))
    outcome = flow.complete(flow.next_firing(), tensors("p"))
    assert (outcome.deliveries, outcome.finished_bytes) == ({}, None)
    firing = flow.next_firing()
    assert (firing.context.attempt, firing.shard.id) == (0, "last")
    outcome = flow.complete(firing, tensors("y"))
    assert outcome.deliveries.keys() == {GATEWAY}
    assert outcome.finished_bytes == 40


def test_a_node_is_sent_only_the_region_that_its_shard_reads():
    part = ModelPart("", 0, 1, (), (), False, (Crop("t", ((-1, 2, 5),)),))
    reader = replace(shard("reader", ["t"], ["y"]), program=part)
    plan = plan_of(stage([shard("maker", [".x"], ["t"])], "a"), stage([reader], "b"))
    itinerary = RoutingTable(plan).resolve((0, 0))
    sender, receiver = Dataflow("a"), Dataflow("b")
    sender.receive(context(0), itinerary, tensors(".x"))
    sent = sender.complete(sender.next_firing(), {"t": np.arange(10)}).deliveries["b"]
    assert [array.tolist() for array in sent.values()] == [[2, 3, 4]]
    receiver.receive(context(0), itinerary, sent)
    assert receiver.next_firing().inputs["t"].tolist() == [2, 3, 4]


def test_waiting_requests_of_any_shape_share_a_load_as_far_as_there_is_room():
    turns = replace(
        shard("turns", [".x"], ["y"]), program=OffloadedProgram("", 0, 1, (), ("y",), 8, 60)
    )
    itinerary, flow = RoutingTable(plan_of(stage([turns], "a"))).resolve((0,)), Dataflow("a")
    for attempt, width in enumerate((10, 20, 40, 30)):
        flow.receive(context(attempt), itinerary, {".x": np.zeros((1, width), np.uint8)})
    together = flow.batch_with(flow.next_firing(), BatchPolicy("turns", 2, 8, 60, 0, 0, 1))
    assert [firing.context.attempt for firing in together] == [0, 1, 3]
    assert flow.next_firing().context.attempt == 2


def test_a_dropped_request_frees_its_tensors_and_sends_nothing():
    flow = Dataflow("b")
    waiting = tensors("left")
    still_held = weakref.ref(waiting["left"])
    flow.receive(context(0), ITINERARY, waiting)
    flow.receive(context(1), ITINERARY, tensors("left", "right"))
    flow.receive(context(2), ITINERARY, tensors("left", "right"))
    del waiting
    running = flow.next_firing()
    flow.drop(lambda _: True)
    assert still_held() is None
    assert flow.complete(running, tensors("p")).deliveries == {}
    assert flow.next_firing() is None
