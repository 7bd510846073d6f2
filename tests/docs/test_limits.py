"""docs/reference/limits.md states the limits that the code enforces."""

import re

from shardpipe import local
from shardpipe.api import spec
from shardpipe.graph.loader import inline, reader
from shardpipe.models import web
from shardpipe.ops import labels
from shardpipe.ops.image import decoder, operation
from shardpipe.protocol import request
from shardpipe.protocol import websocket as socket_messages
from shardpipe.spec import cluster_file, yaml_loader
from shardpipe.units import MIB
from shardpipe.video import source
from shardpipe_worker.gateway.admission import load_shedder, memory_limiter
from shardpipe_worker.gateway.dispatch import dispatcher
from shardpipe_worker.gateway.drivers.windows import store
from shardpipe_worker.gateway.frontend.grpc import api as grpc_api
from shardpipe_worker.gateway.frontend.grpc import transfer as grpc_transfer
from shardpipe_worker.gateway.frontend.http import api, transfer, websocket
from shardpipe_worker.gateway.sources import routes, subscription
from tests.docs.blocks import ROOT

# Maps the first words of each table row to the numbers in its limit, in order.
ROWS = {
    "size of a request": [request.MAX_REQUEST_BYTES],
    "axes": [request._MAX_RANK],
    "elements": [request.MAX_BYTES_ELEMENTS],
    "files in a form": [transfer.MAX_FORM_FILES],
    "pixels of": [decoder.MAX_PIXELS],
    "width or height": [decoder.MAX_SIDE],
    "the tensor": [operation.MAX_TENSOR_BYTES],
    "time that an HTTP": [transfer.STALL_SECONDS],
    "time to transfer": [grpc_transfer.TRANSFER_SECONDS],
    "requests that are waiting or": [load_shedder.BURST_SECONDS, load_shedder.BURST_REQUESTS],
    "duration of refusals": [load_shedder.LASTING_SECONDS],
    "requests that are waiting,": [dispatcher.MAX_WAITING],
    "request bodies": [memory_limiter.LIMIT_BYTES],
    "time that a request waits": [memory_limiter.WAIT_SECONDS],
    "HTTP requests that": [api.MAX_WAITING],
    "HTTP requests and gRPC": [grpc_transfer.MAX_WAITING],
    "open [sequences]": [store.MAX_SEQUENCES],
    "size of the values": [store.MAX_HELD_BYTES],
    "time after which": [store.IDLE_SECONDS],
    "characters of": [request._MAX_SEQUENCE_ID_LENGTH],
    "streaming gRPC": [grpc_api.MAX_STREAM_CALLS],
    "unanswered requests": [grpc_transfer.MAX_UNANSWERED],
    "subscribers": [routes.MAX_SUBSCRIBERS],
    "events queued": [subscription.MAX_EVENTS, subscription.MAX_BYTES],
    "videos": [websocket.MAX_SOCKETS],
    "one frame": [socket_messages.MAX_MESSAGE_BYTES],
    "memory for decoding": [source.DECODER_BYTES],
    "frames of a source": [source.REPLAY_BYTES],
    "steps": [spec.MAX_STEPS],
    "sources": [spec.MAX_SOURCES],
    "values in a window": [spec.MAX_WINDOW],
    "a YAML file": [yaml_loader.MAX_FILE_BYTES, yaml_loader.MAX_DEPTH],
    "a label file": [labels.MAX_FILE_BYTES],
    "a model": [reader.MAX_GRAPH_BYTES, inline.MAX_NODES],
    "nesting depth": [inline._MAX_DEPTH],
    "redirects": [web._MAX_REDIRECTS],
    "nodes in": [cluster_file.MAX_NODES],
    "workers of": [local._MAX_NODES],
}
UNITS = {"": 1, " MiB": MIB, " megapixels": 10**6}


def test_every_row_has_the_figures_of_its_constants():
    page = (ROOT / "docs/reference/limits.md").read_text()
    stated = {}
    for table in re.findall(r"^\| what \| limit \|\n.*\n((?:\|.*\n)+)", page, re.MULTILINE):
        for what, limit in re.findall(r"\| (.*) \| (.*) \|", table):
            figures = re.findall(r"(\d[\d,]*)( MiB| megapixels)?", limit)
            row = next((words for words in ROWS if what.startswith(words)), what)
            stated[row] = [int(digits.replace(",", "")) * UNITS[unit] for digits, unit in figures]
    assert stated == ROWS
