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
    return {
        "kind": "Secret",
        "metadata": metadata(pipeline, name=key_name(pipeline)),
        "immutable": True,
        "stringData": {KEY_ENTRY: key},
    }


def rollout_config_map(pipeline: Pipeline, stored: bytes) -> Object:
    return {
        "kind": "ConfigMap",
        "metadata": metadata(pipeline, name=rollout_name(pipeline)),
        "binaryData": {ROLLOUT_ENTRY: base64.b64encode(stored).decode()},
    }


def service(pipeline: Pipeline, settings: Settings, *, refusing: bool) -> Object:
    """Build the Service. `refusing` keeps unready gateways in it: a 503 tells more than a reset."""
    return {
        "kind": "Service",
        "metadata": metadata(pipeline, "gateway", name=pipeline.name),
        "spec": {
            "type": settings.service_type,
            "publishNotReadyAddresses": refusing,
            "selector": {**selector(pipeline, "gateway"), names.IN_SERVICE: "true"},
            "ports": [
                {"name": "http", "port": HTTP_PORT, "appProtocol": "http"},
                {"name": "grpc", "port": GRPC_PORT, "appProtocol": "kubernetes.io/h2c"},
            ],
        },
    }


def network_policies(pipeline: Pipeline, settings: Settings) -> list[Object]:
    """Admit only the pipeline's pods to ZeroMQ ports, and only the operator to the control port."""
    own_pods = {"podSelector": {"matchLabels": selector(pipeline)}}
    operator = {
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": settings.namespace}},
        "podSelector": {"matchLabels": {names.APP: "shardpipe", names.ROLE: "operator"}},
    }
    from_own_pods = {"from": [own_pods], "ports": _ports(WORKER_PORT, WORKER_PORT + 1)}
    ingress: dict[Role, list[Object]] = {
        "worker": [from_own_pods],
        "gateway": [
            {"ports": _ports(HTTP_PORT, GRPC_PORT)},
            {"from": [operator], "ports": _ports(CONTROL_PORT)},
            from_own_pods,
        ],
    }
    return [
        {
            "kind": "NetworkPolicy",
            "metadata": metadata(pipeline, role, name=f"{pipeline.name}-{role}"),
            "spec": {
                "podSelector": {"matchLabels": selector(pipeline, role)},
                "policyTypes": ["Ingress"],
                "ingress": rules,
            },
        }
        for role, rules in ingress.items()
    ]


def disruption_budgets(pipeline: Pipeline, worker_count: int) -> list[Object]:
    """Forbid evicting workers, so that a drain waits until the plan no longer uses the node."""
    bounds: dict[Role, Object] = {
        "worker": {"minAvailable": worker_count},
        "gateway": {"maxUnavailable": 1},
    }
    return [
        {
            "kind": "PodDisruptionBudget",
            "metadata": metadata(pipeline, role, name=f"{pipeline.name}-{role}"),
            "spec": {
                "selector": {"matchLabels": selector(pipeline, role)},
                "unhealthyPodEvictionPolicy": "AlwaysAllow",
                **bound,
            },
        }
        for role, bound in bounds.items()
    ]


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


def _ports(*numbers: int) -> list[Object]:
    return [{"protocol": "TCP", "port": number} for number in numbers]
