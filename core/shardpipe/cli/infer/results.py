"""Where the results of `shardpipe infer` go: one answer, or a line for each frame of a video."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from shardpipe.arrays import Arrays
from shardpipe.cli.infer.outputs import in_one_line, print_json, print_tables, save_outputs
from shardpipe.errors import InputError
from shardpipe.protocol.results import FrameResult, encode_result

OnResult = Callable[[FrameResult, Arrays], None]


@dataclass(frozen=True)
class Printer:
    as_json: bool
    save: Path | None

    def print_answer(self, outputs: Arrays) -> None:
        if self.save:
            with _saving(self.save):
                save_outputs(outputs, self.save)
        (print_json if self.as_json else print_tables)(outputs)

    def for_frames(self) -> OnResult:
        if self.save and self.save.suffix.lower() == ".npz":
            raise InputError("For video, --save takes a folder, which gets a file for each frame.")
        if self.save:
            with _saving(self.save):
                self.save.mkdir(parents=True, exist_ok=True)
        return self._print_frame

    def _print_frame(self, result: FrameResult, outputs: Arrays) -> None:
        if self.save and outputs:
            with _saving(self.save):
                save_outputs(outputs, self.save / f"{result.frame:08}.npz")
        if self.as_json:
            print(encode_result(result, outputs).decode(), flush=True)
        elif result.error:
            print(f"frame {result.frame} failed: {result.error}", file=sys.stderr)
        elif outputs:
            print(f"frame {result.frame}  {in_one_line(outputs)}", flush=True)


@contextmanager
def _saving(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Can't save to {path}: {error.strerror}.") from error
