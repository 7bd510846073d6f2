"""Running the shards of an offloaded plan in this process, as workers would."""

import msgspec

from shardpipe.api.plan import OffloadedProgram, Plan, input_tensor_id, model_parts
from shardpipe.prepare.build_shard import build_parts
from shardpipe.runtime.programs.registry import open_program


def shards_of(plan):
    return [shard for stage in plan.stages for shard in stage.shards]


def chunks_of(plan):
    programs = (shard.program for shard in shards_of(plan))
    return [
        chunk
        for program in programs
        if isinstance(program, OffloadedProgram)
        for chunk in program.chunks
    ]


def open_plan(cache, plan):
    """Return a function that runs several requests together through the plan's shards."""
    shards = shards_of(msgspec.json.decode(msgspec.json.encode(plan), type=Plan))
    build_parts(cache, [part for shard in shards for part in model_parts(shard.program)])
    programs = [open_program(cache, shard.program, 1) for shard in shards]

    def answer(requests):
        by_request = [
            {input_tensor_id(name): array for name, array in one.items()} for one in requests
        ]
        for shard, program in zip(shards, programs, strict=True):
            inputs = [
                {name: values[tensor_id] for name, tensor_id in shard.inputs.items()}
                for values in by_request
            ]
            results = (
                program.run_batch(inputs)
                if isinstance(shard.program, OffloadedProgram)
                else map(program, inputs)
            )
            for values, outputs in zip(by_request, results, strict=True):
                values |= {tensor_id: outputs[name] for name, tensor_id in shard.outputs.items()}
        return [{n: values[t] for n, (t,) in plan.flow.sources.items()} for values in by_request]

    return answer
