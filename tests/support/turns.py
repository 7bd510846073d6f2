"""Running the shards of a plan in this process, as workers would."""

import msgspec

from shardpipe.api.plan import OffloadedProgram, Plan, input_tensor_id, model_parts
from shardpipe.prepare.build_shard import build_parts
from shardpipe.runtime.programs import open_program


def shards_of(plan):
    return [shard for stage in plan.stages for shard in stage.shards]


def turns_of(plan):
    programs = (shard.program for shard in shards_of(plan))
    return [
        turn
        for program in programs
        if isinstance(program, OffloadedProgram)
        for turn in program.chunks
    ]


def opened(cache, plan):
    """A function from several requests to their answers, for a plan all of whose shards reload."""
    shards = shards_of(msgspec.json.decode(msgspec.json.encode(plan), type=Plan))
    build_parts(cache, [part for shard in shards for part in model_parts(shard.program)])
    programs = [open_program(cache, shard.program, 1) for shard in shards]

    def answer(requests):
        known = [{input_tensor_id(name): array for name, array in one.items()} for one in requests]
        for shard, program in zip(shards, programs, strict=True):
            fed = [{name: wires[wire] for name, wire in shard.inputs.items()} for wires in known]
            results = (
                program.run_batch(fed)
                if isinstance(shard.program, OffloadedProgram)
                else map(program, fed)
            )
            for wires, made in zip(known, results, strict=True):
                wires |= {wire: made[name] for name, wire in shard.outputs.items()}
        return [{n: wires[w] for n, (w,) in plan.flow.sources.items()} for wires in known]

    return answer
