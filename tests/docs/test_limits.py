"""docs/limits.md gives the figures that the code holds to."""

import re

from shardpipe import documents, local
from shardpipe.api import spec
from shardpipe.graph import flatten, reader
from shardpipe.models import web
from shardpipe.ops import image, label_file, picture
from shardpipe.planner import cluster_file
from shardpipe.protocol import limits, request, socket_messages
from shardpipe.units import MIB
from shardpipe.video import budget
from shardpipe_worker.gateway import (
    admission,
    backlog,
    dispatcher,
    grpc_api,
    grpc_stream,
    grpc_transfer,
    http_api,
    http_stream,
    http_transfer,
    streams,
)
from shardpipe_worker.gateway.sources import routes, subscription
from tests.docs.blocks import ROOT

# By the words that a row starts with: the numbers in its limit, in order.
ROWS = {
    "a request:": [limits.MAX_REQUEST_BYTES],
    "axes": [request._MAX_RANK],
    "elements": [limits.MAX_BYTES_ELEMENTS],
    "files in a form": [http_transfer.MAX_FORM_FILES],
    "a picture": [picture.MAX_PIXELS, picture.MAX_SIDE],
    "the tensor": [image.MAX_TENSOR_BYTES],
    "a silent": [http_transfer.STALL_SECONDS, grpc_transfer.TRANSFER_SECONDS],
    "requests that wait or": [backlog.BURST_SECONDS, backlog.BURST_REQUESTS],
    "refusals": [backlog.LASTING_SECONDS],
    "requests that wait,": [dispatcher.MAX_WAITING],
    "request bodies": [admission.HELD_BYTES],
    "waiting for": [admission.WAIT_SECONDS, http_api.MAX_WAITING, grpc_transfer.MAX_WAITING],
    "streams at once": [streams.MAX_STREAMS],
    "the values in all": [streams.MAX_HELD_BYTES],
    "a stream without": [streams.IDLE_SECONDS],
    "characters of": [request._MAX_SEQUENCE_ID_LENGTH],
    "streaming gRPC": [grpc_api.MAX_STREAM_CALLS, grpc_stream.MAX_UNANSWERED],
    "subscribers": [routes.MAX_SUBSCRIBERS],
    "events that": [subscription.MAX_EVENTS, subscription.MAX_BYTES],
    "videos": [http_stream.MAX_SOCKETS, socket_messages.MAX_MESSAGE_BYTES],
    "decoding a source": [budget.PROCESS_BYTES, budget.KEPT_BYTES],
    "steps": [spec.MAX_STEPS, spec.MAX_SOURCES],
    "values in a window": [spec.MAX_WINDOW],
    "a YAML file": [documents.MAX_FILE_BYTES, documents.MAX_DEPTH],
    "a label file": [label_file.MAX_FILE_BYTES],
    "a model": [reader.MAX_GRAPH_BYTES, flatten.MAX_NODES],
    "subgraphs": [flatten._MAX_DEPTH],
    "redirects": [web._MAX_REDIRECTS],
    "nodes of": [cluster_file.MAX_NODES, local._MAX_NODES],
}
UNITS = {"": 1, " MiB": MIB, " megapixels": 10**6}


def test_every_row_has_the_figures_of_its_constants():
    page = (ROOT / "docs" / "limits.md").read_text()
    stated = {}
    for table in re.findall(r"^\| what \| limit \|\n.*\n((?:\|.*\n)+)", page, re.MULTILINE):
        for what, limit in re.findall(r"\| (.*) \| (.*) \|", table):
            figures = re.findall(r"(\d[\d,]*)( MiB| megapixels)?", limit)
            row = next((words for words in ROWS if what.startswith(words)), what)
            stated[row] = [int(digits.replace(",", "")) * UNITS[unit] for digits, unit in figures]
    assert stated == ROWS
