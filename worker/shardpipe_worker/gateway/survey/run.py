"""A survey: the workers fetch a pipeline's files, and measure its steps, nodes and links."""

import asyncio
import itertools
import statistics
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.api.control import OnProgress, Progress, Rollout, Survey, SurveyRequest
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import PipelineSummary, StepSignature
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.planner.explain.errors import check_fits
from shardpipe.spec.dag import build_step_graph
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.survey.shared_medium import is_shared
from shardpipe_worker.losses import Losses
from shardpipe_worker.transport.link_speed import measure_link
from shardpipe_worker.transport.messages import Describe, Fetch, MeasureLink, Profile
from shardpipe_worker.transport.peer import Peer, PeerDownError

_T = TypeVar("_T")
_Signatures = dict[str, StepSignature]

_LINKS_PER_NODE = 4
"""Each node measures its links to this many others. That is every pair, up to nine nodes."""


@dataclass
class _SurveyRun:
    request: SurveyRequest
    pool: ConnectionPool
    report: OnProgress
    skipped: dict[str, str] = field(default_factory=dict)  # The nodes that failed, and why.

    @property
    def names(self) -> list[str]:
        return [name for name in sorted(self.request.workers) if name not in self.skipped]

    def peer(self, node: str) -> Peer:
        return self.pool.peer(self.request.workers[node])

    async def on_each(self, ask: Callable[[str], Awaitable[_T]]) -> dict[str, _T]:
        """Ask every node, and skip those that fail. If all fail, raise one of their errors."""
        names = self.names
        results = await asyncio.gather(*map(ask, names), return_exceptions=True)
        answers: dict[str, _T] = {}
        errors = []
        for name, result in zip(names, results, strict=True):
            if isinstance(result, BaseException):
                errors.append(_with_node_name(name, result))
                self.skipped[name] = str(result)
            else:
                answers[name] = result
        if not answers:
            raise next((error for error in errors if isinstance(error, InputError)), errors[0])
        return answers

    async def describe(self, name: str) -> Node:
        node = await self.peer(name).call(Describe(), Node)
        if node.name != name:
            raise UnavailableError(f"its address now belongs to the worker of {node.name}")
        return node

    async def fetch(self) -> _Signatures:
        """Have every node fetch the files. If their copies differ, have them refresh once."""
        for refresh in (False, True):
            request = Fetch(self.request.spec, refresh)
            first, *others = (await self.on_each(partial(self._fetch, request))).values()
            if all(other == first for other in others):
                return first
        raise UnavailableError(
            "The nodes fetched different files from the same URI. Pin the model with sha256."
        )

    async def _fetch(self, request: Fetch, name: str) -> _Signatures:
        return await self.peer(name).call(request, _Signatures, on_progress=self.report)

    async def profile(self, nodes: dict[str, Node], signatures: _Signatures) -> PipelineSummary:
        """Profile on the node with most memory, which can measure the most variants."""
        while True:
            name = max(self.names, key=lambda name: nodes[name].memory_bytes)
            request = Profile(self.request.spec, signatures)
            try:
                return await self.peer(name).call(request, PipelineSummary, on_progress=self.report)
            except PeerDownError as error:
                self.skipped[name] = str(error)
                if not self.names:
                    raise _with_node_name(name, error) from error

    async def links(self) -> list[tuple[str, str, Link]]:
        """Measure the links one at a time, since they may share a medium."""
        pairs = list(_pairs_to_measure(self.names))
        links, failed_links = [], set()
        for done, (source, target) in enumerate(pairs):
            self.report(Progress("Measuring links", done, len(pairs)))
            try:
                found = await self._measure(source, target)
            except PeerDownError as error:
                self.skipped[source] = str(error)
                continue
            links += [(source, target, link) for link in found]
            if not found:
                failed_links.add((source, target))
        # Skip one end of each failed link too, so that no plan uses that link.
        self.skipped = Losses(self.skipped, frozenset(failed_links)).excluded()
        return [link for link in links if self.skipped.keys().isdisjoint(link[:2])]

    async def link(self, source: str, target: str) -> Link | None:
        try:
            return next(iter(await self._measure(source, target)), None)
        except PeerDownError:
            return None

    async def _measure(self, source: str, target: str) -> list[Link]:
        """One link, or none if `source` can't reach `target`."""
        return await self.peer(source).call(MeasureLink(self.request.workers[target]), list[Link])

    async def gateway_link(self) -> Link:
        """The gateway's link: the best to a few nodes, since a slow one may be the node's fault."""
        links = []
        for name in self.names[:_LINKS_PER_NODE]:
            try:
                links.append(await measure_link(self.peer(name)))
            except PeerDownError as error:
                self.skipped[name] = str(error)
        if not links:
            raise UnavailableError("The workers stopped answering while they were measured.")
        return Link(
            max(link.bytes_per_second for link in links),
            statistics.median(link.latency_seconds for link in links),
        )


async def run_survey(
    request: SurveyRequest, pool: ConnectionPool, previous: Rollout | None, report: OnProgress
) -> Survey:
    """A node that fails is skipped. Only a fault of the spec, or of all nodes, is an error."""
    with pool.using(request.workers.values()):
        run = _SurveyRun(request, pool, report)
        report(Progress("Measuring nodes"))
        nodes = await run.on_each(run.describe)
        report(Progress("Fetching"))
        signatures = await run.fetch()
        build_step_graph(request.spec, signatures)  # Only to reject a bad spec before profiling.
        check_fits(signatures, [nodes[name] for name in run.names])
        if previous and _is_still_valid(previous, request.spec, signatures, nodes):
            summary, network = previous.survey.summary, previous.survey.cluster.network
        else:
            summary, network = await run.profile(nodes, signatures), await run.gateway_link()
        links = await run.links()
        cluster = Cluster(tuple(nodes[name] for name in run.names), network, tuple(links))
        cluster = replace(cluster, is_shared=await is_shared(cluster, run.link))
        return Survey(summary, cluster, run.skipped)


def _is_still_valid(
    previous: Rollout, spec: PipelineSpec, signatures: _Signatures, nodes: dict[str, Node]
) -> bool:
    """Whether a summary can be reused: same steps and files, and no larger node to profile on."""
    return (
        (previous.spec.all_steps, previous.spec.samples) == (spec.all_steps, spec.samples)
        and {step.name: step.signature.digest for step in previous.survey.summary.steps}
        == {name: signature.digest for name, signature in signatures.items()}
        and max(node.memory_bytes for node in nodes.values())
        <= max(node.memory_bytes for node in previous.survey.cluster.nodes)
    )


def _pairs_to_measure(names: list[str]) -> Iterator[tuple[str, str]]:
    """The pairs that are at most `_LINKS_PER_NODE` apart, with the names arranged in a ring."""
    for (i, source), (j, target) in itertools.combinations(enumerate(names), 2):
        if min(j - i, len(names) - j + i) <= _LINKS_PER_NODE:
            yield source, target


def _with_node_name(node: str, error: BaseException) -> BaseException:
    if isinstance(error, ShardpipeError) and not isinstance(error, InputError):
        return type(error)(f"{node}: {error}")
    return error
