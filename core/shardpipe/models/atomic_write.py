"""Derived files are written atomically, so other processes see a whole file or none of it."""

import uuid
from pathlib import Path

from shardpipe.models.cache import unwritable


def write_atomically(file: Path, content: bytes) -> None:
    partial = file.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(file.parent, error) from error
