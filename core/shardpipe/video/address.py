"""What the address of a video means. Nothing here touches a disk or a network."""

import re
from typing import Literal
from urllib.parse import quote, urlsplit

from shardpipe.errors import InputError

Kind = Literal["file", "device", "network"]

_SCHEMES = ("rtsp", "rtsps", "http", "https")
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_DEVICE = re.compile(r"/dev/(video\d+|v4l/.+)")
_SUFFIXES = (
    *(".3gp", ".avi", ".flv", ".h264", ".h265", ".hevc", ".m4v", ".mjpeg", ".mjpg", ".mkv"),
    *(".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".ts", ".webm", ".wmv", ".y4m"),
)


def kind_of(uri: str) -> Kind:
    """Raises InputError for an address that can't be a video's."""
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
    """Whether an argument of the command line stands for a video, by its looks alone."""
    return bool(
        _SCHEME.match(argument)
        or _DEVICE.fullmatch(argument)
        or argument.lower().endswith(_SUFFIXES)
    )


def shown(uri: str) -> str:
    """For messages. Of a URL only the host: some cameras take their password in the path."""
    scheme = _SCHEME.match(uri)
    if scheme is None:
        return uri
    rest = uri[scheme.end() :]
    # An @ after a / may end a password that was not escaped, or lie in one in the path.
    is_ambiguous = re.search(r"[/?#].*@", rest)
    return scheme[0] + ("..." if is_ambiguous else re.split(r"[/?#]", rest.rpartition("@")[2])[0])


def with_password(uri: str, password: str) -> str:
    """The user stays the one that `uri` names."""
    parts = urlsplit(uri)
    host = parts.netloc.rpartition("@")[2]
    return parts._replace(netloc=f"{parts.username}:{quote(password, safe='')}@{host}").geturl()


def password_variable(source_name: str) -> str:
    """The environment variable that holds a source's password."""
    return "SHARDPIPE_SOURCE_PASSWORD_" + source_name.upper().replace("-", "_")
