"""Register the Node, and keep it Ready by renewing its Lease at the kubelet's pace."""

import platform
import sys
import time
from datetime import UTC, datetime
from typing import NoReturn

from tests.cluster.agent.api import Api, ApiError, Object, now
from tests.cluster.agent.logs import PORT
from tests.cluster.agent.machine import Machine

_LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases"
_LEASE_SECONDS = 16  # as k3s/install.sh sets it
_ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]


def keep_node_alive(machine: Machine) -> NoReturn:
    registered = False
    while True:
        try:
            if not registered:  # only at boot: a Node that someone deletes stays deleted
                _create(machine.api, "/api/v1/nodes", _node(machine))
                registered = True
            _renew_lease(machine)
            _report_ready(machine)
            time.sleep(_LEASE_SECONDS / 4)
        except ApiError as error:
            print(error, file=sys.stderr)
            time.sleep(1)


def _create(api: Api, collection: str, body: Object) -> None:
    if not api.find(f"{collection}/{body['metadata']['name']}"):
        api.request("POST", collection, body)


def _node(machine: Machine) -> Object:
    labels = {
        "kubernetes.io/hostname": machine.name,
        "kubernetes.io/os": "linux",
        "kubernetes.io/arch": _ARCHITECTURE,
    }
    return {"metadata": {"name": machine.name, "labels": labels | machine.labels}}


def _renew_lease(machine: Machine) -> None:
    lease = {
        "metadata": {"name": machine.name},
        "spec": {
            "holderIdentity": machine.name,
            "leaseDurationSeconds": _LEASE_SECONDS,
            "renewTime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        },
    }
    _create(machine.api, _LEASES, lease)
    machine.api.request("PATCH", f"{_LEASES}/{machine.name}", lease)


def _report_ready(machine: Machine) -> None:
    """A fresh Lease alone does not bring back a Node that was given up."""
    path = f"/api/v1/nodes/{machine.name}"
    node = machine.api.find(path)
    if not node:
        return
    if ("Ready", "True") in {
        (c["type"], c["status"]) for c in node["status"].get("conditions", ())
    }:
        return
    times = {"lastHeartbeatTime": now(), "lastTransitionTime": now()}
    conditions = [{"type": "Ready", "status": "True", "reason": "KubeletReady"}] + [
        {"type": f"{resource}Pressure", "status": "False", "reason": "KubeletHasNoPressure"}
        for resource in ("Memory", "Disk", "PID")
    ]
    status = {
        "capacity": machine.resources,
        "allocatable": machine.resources,
        "addresses": [
            {"type": "InternalIP", "address": machine.address},
            {"type": "Hostname", "address": machine.name},
        ],
        "daemonEndpoints": {"kubeletEndpoint": {"Port": PORT}},
        "nodeInfo": {"operatingSystem": "linux", "architecture": _ARCHITECTURE},
        "conditions": [condition | times | {"message": ""} for condition in conditions],
    }
    machine.api.request("PATCH", f"{path}/status", {"status": status})
