"""Which nodes and links have failed since a rollout, and so which nodes to do without."""

from collections import Counter

from msgspec import field

from shardpipe.api.value import Value


class Losses(Value, frozen=True):
    """Merging only ever adds, so gateways that tell each other theirs come to agree."""

    nodes: dict[str, str] = field(default_factory=dict)
    """The reason, by node."""
    cuts: frozenset[tuple[str, str]] = frozenset()
    """Pairs in which the first node can't reach the second."""

    def merged(self, other: "Losses") -> "Losses":
        return Losses(other.nodes | self.nodes, self.cuts | other.cuts)

    def excluded(self) -> dict[str, str]:
        """The lost nodes and one end of every cut link, each with its reason."""
        excluded = dict(self.nodes)
        while cuts := sorted(cut for cut in self.cuts if excluded.keys().isdisjoint(cut)):
            # A node that several links lead to is the likelier fault, and dropping it saves most.
            mentions = Counter(node for link in {frozenset(cut) for cut in cuts} for node in link)
            ends = (end for source, target in cuts for end in ((target, source), (source, target)))
            node, other = max(ends, key=lambda end: mentions[end[0]])
            excluded[node] = f"its link to {other} is cut"
        return excluded
