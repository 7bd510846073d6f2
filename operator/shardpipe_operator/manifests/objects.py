"""The manifests of a pipeline's objects other than pods. All are garbage-collected with it."""

import base64

from shardpipe.api.control import CONTROL_PORT, GRPC_PORT, HTTP_PORT, WORKER_PORT
from shardpipe.api.spec import GROUP, KIND, VERSION
from shardpipe_operator import names
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.names import Object, Role
from shardpipe_operator.settings import Settings

KEY_ENTRY = "key"
ROLLOUT_ENTRY = "rollout.json.gz"


def key_name(pipeline: Pipeline) -> str:
    return f"{pipeline.name}-key"


def rollout_name(pipeline: Pipeline) -> str:
    return f"{pipeline.name}-rollout"


def selector(pipeline: Pipeline, role: Role | None = None) -> dict[str, str]:
    return {names.PIPELINE_UID: pipeline.uid} | ({names.ROLE: role} if role else {})


def labels(pipeline: Pipeline, role: Role | None = None) -> dict[str, str]:
    return {names.APP: "shardpipe", names.PIPELINE: pipeline.name, **selector(pipeline, role)}


def object_reference(pipeline: Pipeline) -> Object:
    return {
        "apiVersion": f"{GROUP}/{VERSION}",
        "kind": KIND,
        "name": pipeline.name,
        "uid": pipeline.uid,
    }


def metadata(pipeline: Pipeline, role: Role | None = None, **fields: object) -> Object:
    return {
        "namespace": pipeline.namespace,
        "labels": labels(pipeline, role),
        "ownerReferences": [{**object_reference(pipeline), "controller": True}],
        **fields,
    }


def key_secret(pipeline: Pipeline, key: str) -> Object:
    data = {KEY_ENTRY: key}
    return _owned("Secret", pipeline, key_name(pipeline), None, immutable=True, stringData=data)


def rollout_config_map(pipeline: Pipeline, stored: bytes) -> Object:
    data = {ROLLOUT_ENTRY: base64.b64encode(stored).decode()}
    return _owned("ConfigMap", pipeline, rollout_name(pipeline), None, binaryData=data)


def service(pipeline: Pipeline, settings: Settings, *, refusing: bool) -> Object:
    """Build the Service. While all gateways are `refusing` requests, it keeps the unready ones.

    A client then gets a 503 with the reason, rather than a connection reset.
    """
    spec = {
        "type": settings.service_type,
        "publishNotReadyAddresses": refusing,
        "selector": {**selector(pipeline, "gateway"), names.IN_SERVICE: "true"},
        "ports": [
            {"name": "http", "port": HTTP_PORT, "appProtocol": "http"},
            {"name": "grpc", "port": GRPC_PORT, "appProtocol": "kubernetes.io/h2c"},
        ],
    }
    return _owned("Service", pipeline, pipeline.name, "gateway", spec=spec)


def network_policies(pipeline: Pipeline, settings: Settings) -> list[Object]:
    """Admit only the pipeline's pods to ZeroMQ ports, and only the operator to the control port."""
    own_pods = {"podSelector": {"matchLabels": selector(pipeline)}}
    operator = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": settings.namespace}},
        "podSelector": {"matchLabels": {names.APP: "shardpipe", names.ROLE: "operator"}},
    }
    # The port after WORKER_PORT carries heartbeats.
    from_own_pods = {"from": [own_pods], "ports": _ports(WORKER_PORT, WORKER_PORT + 1)}
    from_anywhere = {"ports": _ports(HTTP_PORT, GRPC_PORT)}
    from_operator = {"from": [operator], "ports": _ports(CONTROL_PORT)}

    def policy(role: Role, *ingress: object) -> Object:
        pods = {"matchLabels": selector(pipeline, role)}
        spec = {"podSelector": pods, "policyTypes": ["Ingress"], "ingress": list(ingress)}
        return _owned("NetworkPolicy", pipeline, f"{pipeline.name}-{role}", role, spec=spec)

    return [
        policy("worker", from_own_pods),
        policy("gateway", from_anywhere, from_operator, from_own_pods),
    ]


def disruption_budgets(pipeline: Pipeline, worker_count: int) -> list[Object]:
    """Forbid evicting workers, so that a drain waits until the plan no longer uses the node."""

    def budget(role: Role, **bound: int) -> Object:
        pods = {"matchLabels": selector(pipeline, role)}
        spec = {"selector": pods, "unhealthyPodEvictionPolicy": "AlwaysAllow", **bound}
        return _owned("PodDisruptionBudget", pipeline, f"{pipeline.name}-{role}", role, spec=spec)

    return [budget("worker", minAvailable=worker_count), budget("gateway", maxUnavailable=1)]


def event(pipeline: Pipeline, warning: bool, reason: str, message: str, timestamp: str) -> Object:
    return {
        "kind": "Event",
        "metadata": {"namespace": pipeline.namespace, "generateName": f"{pipeline.name}-"},
        "involvedObject": {**object_reference(pipeline), "namespace": pipeline.namespace},
        "type": "Warning" if warning else "Normal",
        "reason": reason,
        "message": message,
        "source": {"component": "shardpipe"},
        "firstTimestamp": timestamp,
        "lastTimestamp": timestamp,
        "count": 1,
    }


def _owned(kind: str, pipeline: Pipeline, name: str, role: Role | None, **body: object) -> Object:
    return {"kind": kind, "metadata": metadata(pipeline, role, name=name), **body}


def _ports(*numbers: int) -> list[Object]:
    return [{"protocol": "TCP", "port": number} for number in numbers]
