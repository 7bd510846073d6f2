"""Run one node: `python -m tests.cluster.agent FOLDER`, where FOLDER holds settings.json."""

import os
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn

from tests.cluster.agent.api import ApiError
from tests.cluster.agent.heartbeat import keep_node_alive
from tests.cluster.agent.logs import serve_logs
from tests.cluster.agent.machine import Machine
from tests.cluster.agent.pod import Pod


def run_pods(machine: Machine) -> NoReturn:
    pods: dict[str, Pod] = {}
    query = f"/api/v1/pods?fieldSelector=spec.nodeName={machine.name}"
    while True:
        try:
            for bound in machine.api.follow(query):
                for uid in pods.keys() - bound.keys():
                    pods.pop(uid).abandon()
                for uid, manifest in bound.items():
                    if uid in pods:
                        pods[uid].update(manifest)
                    else:
                        pods[uid] = Pod(machine, manifest)
        except ApiError as error:
            print(error, file=sys.stderr)
            time.sleep(1)


def _crash(failure: threading.ExceptHookArgs) -> None:
    """Exit if a thread fails: a half-working agent would mislead a test."""
    threading.__excepthook__(failure)
    os._exit(1)


if __name__ == "__main__":
    threading.excepthook = _crash
    machine = Machine(Path(sys.argv[1]))
    for task in (keep_node_alive, serve_logs):
        threading.Thread(target=task, args=(machine,), daemon=True).start()
    run_pods(machine)
