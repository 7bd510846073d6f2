"""Small made-up plans, for the parts that only route."""

from shardpipe.api.flow import Flow
from shardpipe.api.plan import (
    PLAN_VERSION,
    ModelPart,
    Plan,
    PlanNode,
    Prediction,
    Replica,
    Shard,
    Stage,
)
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe_worker.transport.messages import Deployment

TENSOR_BYTES = 2**20


def shard(name, inputs, outputs):
    return Shard(
        id=name,
        step="model",
        first_layer=name,
        last_layer=name,
        program=ModelPart("digest", 0, 1, (), (), packed=False),
        inputs={wire: wire for wire in inputs},
        outputs={wire: wire for wire in outputs},
        weight_bytes=0,
        memory_bytes=0,
        message_bytes=TENSOR_BYTES,
    )


def stage(shards, *replicas):
    """Each replica is its nodes, as a string of letters, or that with its seconds."""
    pairs = (replica if isinstance(replica, tuple) else (replica, 1.0) for replica in replicas)
    return Stage(tuple(shards), tuple(Replica(tuple(nodes), seconds) for nodes, seconds in pairs))


def plan_of(*stages, queue=4):
    """From the input "x" to the wire "y". Each node's queue holds that many typical requests."""
    held, seconds = {}, {}
    for one in stages:
        for replica in one.replicas:
            for node, own in zip(replica.nodes, one.shards, strict=True):
                held.setdefault(node, []).append(own.id)
                seconds[node] = replica.seconds
    x = SizedTensor(TensorType("x", "UINT8", (None,)), (TENSOR_BYTES,), TENSOR_BYTES)
    return Plan(
        version=PLAN_VERSION,
        id="".join(held),
        splits=(),
        nodes=tuple(
            PlanNode(name, tuple(shards), 0, 0, queue * TENSOR_BYTES, 1, seconds[name])
            for name, shards in held.items()
        ),
        predicted=Prediction(1, 1),
        stages=stages,
        inputs=(x,),
        outputs=(TensorType("y", "UINT8", None),),
        flow=Flow({"y": ("y",)}),
    )


def deployment_of(plan, name="first", generation=1):
    """Each node's address is its name."""
    return Deployment(name, generation, plan, {node.name: node.name for node in plan.nodes})
