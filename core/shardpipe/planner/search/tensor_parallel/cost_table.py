"""The stage cost table, extended with rough costs for replicas that are groups."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES
from shardpipe.planner.constants import COPIED_REQUESTS, handling_seconds
from shardpipe.planner.cost.estimate import Estimate
from shardpipe.planner.model.layer_chain import Floats
from shardpipe.planner.search.pipeline.stage_cost_table import StageCosts, StageCostTable
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter


class GroupCostTable(StageCostTable):
    """A group's two rows are for the chain's smallest and its fastest split assignment."""

    def __init__(
        self, fitter: GroupFitter, cuts: Iterable[int], best: Estimate | None, widths: Sequence[int]
    ) -> None:
        super().__init__(fitter.problem, cuts, best, max_bytes=math.inf)
        chain, speed = fitter.problem.chain, fitter.problem.chain.speed
        self.widths = (1, *widths)
        self._input_bytes = chain.crossing_bytes[self.cuts[self.starts]]
        self._output_bytes = chain.crossing_bytes[self.cuts[self.stops]]
        moved_bytes = self._input_bytes + self._output_bytes
        handling = handling_seconds(2, 0, speed) + handling_seconds(0, 1, speed) * moved_bytes
        fixed_bytes = CODE_BYTES + SESSION_BYTES + (1 + COPIED_REQUESTS) * moved_bytes
        self._by_width: dict[int, tuple[Floats, Floats, Floats]] = {}
        for width in widths:
            group = fitter.profile([tuple(self.cluster.by_speed[:width])])
            assignments = fitter.assignments(0, len(chain), group)
            rows = (
                min(assignments, key=lambda a: (a.weight_bytes + a.exchange_bytes).sum()),
                min(assignments, key=lambda a: (a.cpu_seconds + a.link_seconds).sum()),
            )
            cpu_seconds = self._by_span([row.cpu_seconds for row in rows]) + handling
            self._by_width[width] = (
                cpu_seconds * sum(group.speeds) * speed,
                self._by_span([row.link_seconds for row in rows]),
                self._by_span([r.weight_bytes + r.exchange_bytes for r in rows]) + fixed_bytes,
            )

    def replica(self, members: tuple[int, ...]) -> StageCosts:
        if len(members) == 1:
            return super().replica(members)
        work, exchange_seconds, memory_bytes = self._by_width[len(members)]
        compute = work / sum(self.cluster.speeds[node] for node in members)
        bandwidth = min(self.cluster.port(node).bytes_per_second for node in members)
        link = exchange_seconds + np.maximum(self._input_bytes, self._output_bytes) / bandwidth
        fits = memory_bytes <= min(self.cluster.free_bytes[node] for node in members)
        rate = np.where(fits, 1 / np.maximum(compute, link), -np.inf)
        latency = compute + exchange_seconds + self._input_bytes / bandwidth
        return StageCosts(rate.astype("f4"), latency.astype("f4"))

    def _by_span(self, by_layer: list[Floats]) -> Floats:
        totals = np.pad(np.cumsum(by_layer, axis=1), ((0, 0), (1, 0)))[:, self.cuts]
        return np.asarray(totals[:, self.stops] - totals[:, self.starts])
