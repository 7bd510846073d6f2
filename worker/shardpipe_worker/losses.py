"""The nodes and links that have failed since a rollout, and the nodes to exclude as a result."""

from collections import Counter

from msgspec import field

from shardpipe.api.value import Value


class Losses(Value, frozen=True):
    """A grow-only set of failures, so gateways that merge each other's reach the same result."""

    nodes: dict[str, str] = field(default_factory=dict)  # Why each is lost, by node name.
    failed_links: frozenset[tuple[str, str]] = field(default=frozenset(), name="cuts")
    """Pairs in which the first node can't reach the second."""

    def merged(self, other: "Losses") -> "Losses":
        return Losses(other.nodes | self.nodes, self.failed_links | other.failed_links)

    def excluded(self) -> dict[str, str]:
        """The lost nodes, and a greedy vertex cover of the failed links, each with its reason."""
        excluded = dict(self.nodes)
        while links := sorted(filter(excluded.keys().isdisjoint, self.failed_links)):
            # A node on several failed links is the likelier fault, and excluding it spares others.
            degrees = Counter(node for link in set(map(frozenset, links)) for node in link)
            # Either end may be excluded. The unreachable end comes first, so it is chosen in a tie.
            candidates = (pair for link in links for pair in (link[::-1], link))
            node, other = max(candidates, key=lambda pair: degrees[pair[0]])
            excluded[node] = f"its link to {other} is cut"
        return excluded
