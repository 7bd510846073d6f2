"""Explains a failed import of a package that only an optional extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager

from shardpipe.errors import InputError


@contextmanager
def requires_video_extra(purpose: str) -> Iterator[None]:
    """Wrap `import av` or `import cv2`. `purpose` is the subject of the error message."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs the video extra, and {error.name} is not installed. "
            "In shardpipe's checkout, run: pip install '.[video]'"
        ) from error
