"""The test cluster, for a person: `python -m tests.cluster build`, or `shell [-- COMMAND]`."""

import argparse
import os
import signal
import subprocess
import sys
from collections.abc import Sequence

from tests.cluster import drivers
from tests.cluster.binaries import search_path
from tests.support import needs
from tests.support.hub import hub_file, hub_root

_WELCOME = """
The cluster is up, and ends with this shell. There is no route out of it, and no DNS or kube-proxy:
pods fetch models from $HF_ENDPOINT, and you reach a Service at the addresses of its pods.

  helm install shardpipe charts/shardpipe --wait \\
    --set-json "worker.env=[{\\"name\\": \\"HF_ENDPOINT\\", \\"value\\": \\"$HF_ENDPOINT\\"}]"
  kubectl apply -f examples/minilm/pipeline.yaml
  kubectl wait --for=condition=Ready inferencepipeline/minilm --timeout=5m
  kubectl get inferencepipelines,pods,endpointslices -o wide
"""


def shell(node_count: int, command: Sequence[str]) -> int:
    hub_file("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")
    print(f"Starting a cluster of {node_count} nodes.", file=sys.stderr)
    with drivers.start() as cluster:
        for _ in range(node_count):
            cluster.add_node()
        environment = cluster.environment | {"HF_ENDPOINT": cluster.serve(hub_root())}
        if not command:
            print(_WELCOME, file=sys.stderr)
        signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the command
        with cluster.inside():
            return subprocess.call(command or [os.environ.get("SHELL", "sh")], env=environment)


def main() -> int | str:
    parser = argparse.ArgumentParser(prog="python -m tests.cluster")
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("build", help="build Kubernetes, etcd and Helm, unless they are cached")
    opening = actions.add_parser("shell", help="start a cluster and open a shell inside it")
    opening.add_argument("--nodes", type=int, default=3, help="how many (default: 3)")
    opening.add_argument("command", nargs="*", help="after --, what to run in place of a shell")
    arguments = parser.parse_args()
    if arguments.action == "build":
        search_path()
        return 0
    if missing := needs.missing(*drivers.needs()):
        return f"The test cluster needs {missing}. See docs/testing.md."
    try:
        return shell(arguments.nodes, arguments.command)
    except FileNotFoundError as error:
        return f"{error.filename}: not found."


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    sys.exit(main())
