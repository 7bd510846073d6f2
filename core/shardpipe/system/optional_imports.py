"""Imports of the packages that only an extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager

from shardpipe.errors import InputError


@contextmanager
def video_extra(purpose: str) -> Iterator[None]:
    """Goes around `import av` or `import cv2`. `purpose` starts the error's sentence."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs the video extra, and {error.name} is not installed. "
            "In shardpipe's checkout, run: pip install '.[video]'"
        ) from error
