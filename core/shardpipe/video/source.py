"""What the spec, planner and operator need to know of a source: its URI and its memory. No I/O.

Each source takes a fixed amount from the memory budget of the worker that captures it.
"""

import re
from collections import Counter
from typing import Literal
from urllib.parse import quote, urlsplit

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe.units import MIB, format_bytes
from shardpipe.video.frame_format import frame_format_for

VideoKind = Literal["file", "device", "network"]

DECODER_BYTES = 112 * MIB  # The process that decodes a source. Enough for 1080p H.264.
REPLAY_BYTES = 16 * MIB  # Frames that the worker keeps, to replay if their gateway is lost.
CAPTURE_BYTES = DECODER_BYTES + REPLAY_BYTES

_SCHEMES = ("rtsp", "rtsps", "http", "https")
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_DEVICE = re.compile(r"/dev/(video\d+|v4l/.+)")
_SUFFIXES = (
    *(".3gp", ".avi", ".flv", ".h264", ".h265", ".hevc", ".m4v", ".mjpeg", ".mjpg", ".mkv"),
    *(".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".ts", ".webm", ".wmv", ".y4m"),
)


def video_kind(uri: str) -> VideoKind:
    """Classify a video's URI. Raises InputError if the URI can't name a video."""
    if re.search(r"[\x00-\x1f]", uri):
        raise InputError("The address has a control character in it. Remove that.")
    scheme = _SCHEME.match(uri)
    if scheme is None:
        return "device" if _DEVICE.fullmatch(uri) else "file"
    if scheme[1] not in _SCHEMES:
        raise InputError(
            f"{scheme[0]} is not a scheme for video. "
            "Use rtsp(s)://, http(s)://, /dev/videoN or a path."
        )
    try:
        parts = urlsplit(uri)
        is_valid = bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(
            f"{redact_uri(uri)} is not an address such as rtsp://user@camera:554/stream. "
            "In a password, write / ? # as %2F %3F %23."
        )
    return "network"


def is_video(argument: str) -> bool:
    """Return whether a command-line argument looks like a video's URI or file name."""
    return bool(
        _SCHEME.match(argument)
        or _DEVICE.fullmatch(argument)
        or argument.lower().endswith(_SUFFIXES)
    )


def redact_uri(uri: str) -> str:
    """Return a URI for messages. A URL keeps only its host: a camera's path may hold a password."""
    scheme = _SCHEME.match(uri)
    if scheme is None:
        return uri
    rest = uri[scheme.end() :]
    # An @ after a / may end an unescaped password, or be part of a password in the path.
    is_ambiguous = re.search(r"[/?#].*@", rest)
    return scheme[0] + ("..." if is_ambiguous else re.split(r"[/?#]", rest.rpartition("@")[2])[0])


def with_password(uri: str, password: str) -> str:
    """Return `uri` with this password for the user that it names."""
    parts = urlsplit(uri)
    host = parts.netloc.rpartition("@")[2]
    return parts._replace(netloc=f"{parts.username}:{quote(password, safe='')}@{host}").geturl()


def password_variable(source_name: str) -> str:
    """Return the environment variable that holds a source's password."""
    return "SHARDPIPE_SOURCE_PASSWORD_" + source_name.upper().replace("-", "_")


def check_capture_memory(spec: PipelineSpec, node: str, memory_bytes: int, base_bytes: int) -> None:
    """Check that a node has memory for its sources, beside the `base_bytes` of an idle worker."""
    count = sum(source.node == node for source in spec.sources)
    needed_bytes = base_bytes + count * CAPTURE_BYTES
    if count and memory_bytes < needed_bytes:
        raise DoesNotFitError(
            f"The worker of {node} needs {format_bytes(needed_bytes)} before any weight, with "
            f"{format_bytes(CAPTURE_BYTES)} for each of its sources, but has "
            f"{format_bytes(memory_bytes)}. Raise nodes.memory."
        )


def reserve_capture_memory(cluster: Cluster, spec: PipelineSpec, worker_bytes: int) -> Cluster:
    """Add each source's memory to its node's `base_bytes`. An idle worker takes `worker_bytes`."""
    counts = Counter(source.node for source in spec.sources)
    nodes = []
    for node in cluster.nodes:
        check_capture_memory(spec, node.name, node.memory_bytes, worker_bytes)
        nodes.append(replace(node, base_bytes=node.base_bytes + counts[node.name] * CAPTURE_BYTES))
    return replace(cluster, nodes=tuple(nodes))


def check_takes_frames(plan: Plan) -> None:
    """Raise InputError unless a frame can be the pipeline's input."""
    frame_format_for(plan)
