"""What the spec, planner and operator need to know of a source: its URI and its memory. No I/O."""

import re
from typing import Literal
from urllib.parse import quote, urlsplit

from shardpipe.errors import InputError

VideoKind = Literal["file", "device", "network"]

_SCHEMES = ("rtsp", "rtsps", "http", "https")
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_DEVICE = re.compile(r"/dev/(video\d+|v4l/.+)")
_SUFFIXES = (
    *(".3gp", ".avi", ".flv", ".h264", ".h265", ".hevc", ".m4v", ".mjpeg", ".mjpg", ".mkv"),
    *(".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".ts", ".webm", ".wmv", ".y4m"),
)


def kind_of(uri: str) -> VideoKind:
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
            f"{shown(uri)} is not an address such as rtsp://user@camera:554/stream. "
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


def shown(uri: str) -> str:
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
