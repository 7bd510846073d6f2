"""Which of a member's turns stay in memory, and how long its shards then take."""

from collections.abc import Sequence
from typing import NamedTuple

from shardpipe.api.cluster import Node
from shardpipe.api.plan import Residency
from shardpipe.memory_model import ARENA_FACTOR, CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import MAPPING_SECONDS, REFERENCE_SPEED, TURN_SECONDS
from shardpipe.planner.search.offload.chunks import Loading, Round, Turn

_FILLED = 0.92
"""The rest of the room is for a longer queue, and for requests that are larger than typical."""


class Seat(NamedTuple):
    """A turn, and how it is loaded."""

    turn: Turn
    loading: Loading
    weights: Residency

    @property
    def held_bytes(self) -> float:
        return self.loading.kept_bytes + self.loading.part.weight_bytes - self.reloaded_bytes

    @property
    def reloaded_bytes(self) -> int:
        return 0 if self.weights == "resident" else self.loading.part.weight_bytes


class Residence(NamedTuple):
    seats: list[list[Seat]]
    """For each round."""
    working_bytes: float
    """What the member needs beyond what its seats hold."""


def settle(
    rounds: Sequence[Round],
    node: Node,
    room_bytes: float,
    speed: float,
    sharing: int,
    turn_bytes: int,
    *,
    must_reload: bool,
) -> Residence | None:
    """None if it does not fit even with all of it reloaded. `speed` is the summary's."""
    turns = [turn for one in rounds for turn in one.turns]
    seats = list(map(_reloaded, turns))
    *_, second_bytes, largest_bytes = sorted([0, *(turn.part.weight_bytes for turn in turns)])
    window_bytes = largest_bytes + min(second_bytes, turn_bytes)
    running_bytes = max(turn.mapped.running_bytes + turn.carried_bytes for turn in turns)
    shared_bytes = ARENA_FACTOR * (sharing - 1) * max(one.between_bytes for one in rounds)
    # The arena keeps its peak, so the hungriest turn's tensors count beside any turn's weights.
    working_bytes = max(
        window_bytes + running_bytes + shared_bytes, *(turn.mapped.peak_bytes for turn in turns)
    )
    spare_bytes = room_bytes - CODE_BYTES - SESSION_BYTES - working_bytes
    spare_bytes -= sum(seat.held_bytes for seat in seats)
    if spare_bytes < 0:
        return None
    spare_bytes -= (1 - _FILLED) * room_bytes

    def gain(option: tuple[int, Seat]) -> float:
        """The seconds that a byte of memory saves, rounded so that like turns tie."""
        index, (turn, loading, _) = option
        saved = _reading_seconds(turn, node, sharing) / sharing
        saved += (turn.part.seconds - loading.part.seconds) * speed / node.speed
        return float(f"{saved / max(1.0, option[1].held_bytes - seats[index].held_bytes):.4g}")

    options = [
        (index, Seat(turn, loading, "resident"))
        for index, turn in enumerate(turns)
        for loading in (turn.mapped, turn.packed)
        if loading and turn.part.weight_bytes
    ]
    options.sort(key=gain, reverse=True)
    reloaded = {index for index, _ in options}
    for index, seat in options:
        if seats[index].loading is seat.turn.packed or (must_reload and reloaded == {index}):
            continue
        loading, turn = seat.loading, seat.turn
        more_running = max(0, loading.running_bytes + turn.carried_bytes - running_bytes)
        more_working = max(more_running, loading.peak_bytes - working_bytes)
        more_bytes = seat.held_bytes - seats[index].held_bytes + more_working
        if more_bytes <= spare_bytes:
            seats[index], spare_bytes = seat, spare_bytes - more_bytes
            running_bytes, working_bytes = (
                running_bytes + more_running,
                working_bytes + more_working,
            )
            reloaded.discard(index)
    remaining = iter(seats)
    return Residence(
        [_within(window_bytes, [next(remaining) for _ in one.turns]) for one in rounds],
        CODE_BYTES + SESSION_BYTES + working_bytes,
    )


def seconds_for(seats: Sequence[Seat], node: Node, speed: float, requests: int) -> float:
    """For that many requests that share each load, if every load is from the disk.

    The system may have the file in its cache, but a worker can count on no memory but its own.
    """
    now = may_read_at = read_at = 0.0
    for turn, loading, weights in seats:
        work = requests * (loading.part.seconds * speed + TURN_SECONDS * REFERENCE_SPEED)
        if weights == "resident":
            now += work / node.speed
            continue
        work += turn.read_bytes * MAPPING_SECONDS * REFERENCE_SPEED
        read_at = max(read_at, may_read_at if weights == "ahead" else now)
        read_at += _reading_seconds(turn, node, requests)
        may_read_at = now
        # Computing follows close behind a reader that is ahead. Otherwise it waits for each page.
        now = max(read_at, (now if weights == "ahead" else read_at) + work / node.speed)
    return now


def _reloaded(turn: Turn) -> Seat:
    if not turn.part.weight_bytes:
        return Seat(turn, turn.mapped, "resident")
    return Seat(turn, turn.mapped, "byRow" if turn.is_by_row else "ahead")


def _reading_seconds(turn: Turn, node: Node, requests: int) -> float:
    return min(turn.part.weight_bytes, requests * turn.read_bytes) / node.disk_bytes_per_second


def _within(window_bytes: int, seats: Sequence[Seat]) -> list[Seat]:
    """A turn is read ahead only where it fits beside the reloaded one before it."""
    fitted, before_bytes = [], 0
    for seat in seats:
        size_bytes = seat.turn.part.weight_bytes
        is_cramped = seat.weights == "ahead" and before_bytes + size_bytes > window_bytes
        fitted.append(seat._replace(weights="inTurn") if is_cramped else seat)
        before_bytes = before_bytes if seat.weights == "resident" else size_bytes
    return fitted
