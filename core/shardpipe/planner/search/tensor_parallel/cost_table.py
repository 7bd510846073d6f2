"""The table of runs, with rough options for groups beside those for single nodes."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.search.pipeline.stage_cost_table import Option, Table
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter


class GroupTable(Table):
    """A group's two rows are its thriftiest and its fastest scheme for the whole chain."""

    def __init__(
        self,
        staffing: GroupFitter,
        machines: ClusterIndex,
        cuts: Iterable[int],
        leader: Estimate | None,
        widths: Sequence[int],
    ) -> None:
        chain = staffing.ways.chain
        super().__init__(chain, machines, cuts, leader, math.inf)
        self.widths = (1, *widths)
        self._machines = machines
        self._read_bytes = chain.crossing_bytes[self.cuts[self.firsts]]
        self._made_bytes = chain.crossing_bytes[self.cuts[self.stops]]
        moved_bytes = self._read_bytes + self._made_bytes
        handling = (
            handling_seconds(2, 0, chain.speed) + handling_seconds(0, 1, chain.speed) * moved_bytes
        )
        fixed_bytes = CODE_BYTES + SESSION_BYTES + (1 + COPIED_REQUESTS) * moved_bytes
        self._figures: dict[int, tuple[Floats, Floats, Floats]] = {}
        for width in widths:
            crew = staffing.crew([tuple(machines.by_speed[:width])])
            schemes = staffing.schemes(0, len(chain), crew)
            rows = (
                min(schemes, key=lambda scheme: (scheme.held_bytes + scheme.passing_bytes).sum()),
                min(schemes, key=lambda scheme: (scheme.cpu_seconds + scheme.link_seconds).sum()),
            )
            cpu_seconds = self._by_run([row.cpu_seconds for row in rows]) + handling
            self._figures[width] = (
                cpu_seconds * sum(crew.speeds) * chain.speed,
                self._by_run([row.link_seconds for row in rows]),
                self._by_run([row.held_bytes + row.passing_bytes for row in rows]) + fixed_bytes,
            )

    def option(self, members: tuple[int, ...]) -> Option:
        if len(members) == 1:
            return super().option(members)
        machines = self._machines
        work, inner_seconds, held_bytes = self._figures[len(members)]
        compute = work / sum(machines.nodes[node].speed for node in members)
        bandwidth = min(machines.port(node).bytes_per_second for node in members)
        link = inner_seconds + np.maximum(self._read_bytes, self._made_bytes) / bandwidth
        fits = held_bytes <= min(machines.room_bytes[node] for node in members)
        rate = np.where(fits, 1 / np.maximum(compute, link), -np.inf)
        latency = compute + inner_seconds + self._read_bytes / bandwidth
        return Option(rate.astype("f4"), latency.astype("f4"))

    def _by_run(self, by_layer: list[Floats]) -> Floats:
        totals = np.pad(np.cumsum(by_layer, axis=1), ((0, 0), (1, 0)))[:, self.cuts]
        return np.asarray(totals[:, self.stops] - totals[:, self.firsts])
