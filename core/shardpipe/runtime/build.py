"""Writing the weightless ONNX file of a shard. Imports onnx, so it is for a child process."""

from shardpipe.api.plan import ModelPart
from shardpipe.graph.assemble import assemble
from shardpipe.graph.cut import cut
from shardpipe.graph.prepared import PreparedGraph
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.files import write_atomically
from shardpipe.runtime.programs import part_file


def build_part(cache: ModelCache, part: ModelPart) -> None:
    directory = cache.directory(part.digest)
    graph = PreparedGraph.load(directory)
    if part.rewritten:
        model = assemble(graph, directory, part.rewritten, part.inputs, part.outputs)
    else:
        model = cut(graph, part.start, part.stop, part.inputs, part.outputs)
    write_atomically(part_file(cache, part), model.SerializeToString())
