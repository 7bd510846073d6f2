"""Running parts of a model one after another, with few of their weights in memory at a time."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from shardpipe.api.graph_edits import Crop
from shardpipe.api.plan import Chunk, OffloadedProgram
from shardpipe.arrays import Arrays, crop
from shardpipe.runtime.mmap_pages import MappedPages, mapped_ranges, without
from shardpipe.runtime.session import Session

_READER = ThreadPoolExecutor(1, "read")


class _OpenTurn:
    def __init__(self, turn: Chunk, file: Path, threads: int, kept: set[str]) -> None:
        """`kept` are the tensors that are still needed after it."""
        self.turn, self._kept = turn, kept
        self._crops = [found for found in turn.part.edits if isinstance(found, Crop)]
        is_reloaded = turn.weights != "resident"
        before = mapped_ranges(file.parent) if is_reloaded else []
        self._session = Session(file, threads, turn.part.packed, shares_arena=True)
        own = list(without(mapped_ranges(file.parent), before)) if is_reloaded else []
        self.pages = MappedPages(own, in_order=turn.weights != "byRow")
        self.pages.drop()

    def run(self, requests: list[Arrays]) -> None:
        """Replaces each one's tensors in turn, so that the old ones go as the new ones come."""
        for index, values in enumerate(requests):
            inputs = {own: values[name] for own, name in self.turn.inputs.items()}
            made = self._session(
                inputs | {c.name: crop(inputs[c.name], c.region) for c in self._crops}
            )
            known = values | {name: made[own] for own, name in self.turn.outputs.items()}
            requests[index] = {name: known[name] for name in known if name in self._kept}


class OffloadRunner:
    """Dropping the last reference frees it."""

    def __init__(self, program: OffloadedProgram, files: Sequence[Path], threads: int) -> None:
        self._turns = [
            _OpenTurn(turn, file, threads, kept)
            for turn, file, kept in zip(program.chunks, files, _kept(program), strict=True)
        ]
        self._reloaded = [turn for turn in self._turns if turn.turn.weights != "resident"]

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.run_batch([inputs])[0]

    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]:
        """Each turn runs for all of them before the next, so they share its load."""
        values, coming = list(requests), iter(self._reloaded)
        upcoming = next(coming, None)
        reading = _start_reading(upcoming)
        try:
            for turn in self._turns:
                if turn is not upcoming:
                    turn.run(values)
                    continue
                upcoming = next(coming, None)
                own_reading, reading = reading, _start_reading(upcoming)
                turn.run(values)
                # A page that the reader touched after the drop would stay.
                if own_reading and not own_reading.cancel():
                    own_reading.result()
                turn.pages.drop()
        except Exception:
            _READER.submit(self._drop_all).result()
            raise
        return values

    def _drop_all(self) -> None:
        for turn in self._reloaded:
            turn.pages.drop()


def _start_reading(turn: _OpenTurn | None) -> Future[None] | None:
    return _READER.submit(turn.pages.read) if turn and turn.turn.weights == "ahead" else None


def _kept(program: OffloadedProgram) -> Iterator[set[str]]:
    for index in range(len(program.chunks)):
        read = (name for turn in program.chunks[index + 1 :] for name in turn.inputs.values())
        yield {*read, *program.outputs}
