"""The cluster's state, for the report of a failed test."""

import json

from tests.cluster.driver import Cluster, CommandError

_TAIL_LINES = 60


def describe(cluster: Cluster) -> str:
    """Nodes, pods, the latest events, and the end of each pod's log."""
    try:
        pods = json.loads(cluster.kubectl("get", "pods", "-A", "-ojson", "--request-timeout=5s"))
    except CommandError as error:
        return str(error)
    parts = {
        "nodes and pods": cluster.kubectl("get", "nodes,pods", "-A", "-owide"),
        "events": cluster.kubectl("get", "events", "-A", "--sort-by=.lastTimestamp"),
    }
    for pod in pods["items"]:
        name, namespace = pod["metadata"]["name"], pod["metadata"]["namespace"]
        if namespace != "kube-system":
            parts[f"log of {namespace}/{name}"] = cluster.logs(name, namespace)
    return "\n\n".join(
        "\n".join([f"# {title}", *text.splitlines()[-_TAIL_LINES:]])
        for title, text in parts.items()
    )
