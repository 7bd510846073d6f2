"""The manifests of worker pods and the gateway Deployment. All pass `restricted` Pod Security."""

import msgspec

from shardpipe.api.control import (
    CLIENT_TOKEN_VARIABLE,
    CONTROL_PORT,
    GRPC_PORT,
    HTTP_PORT,
    KEY_VARIABLE,
    WORKER_PORT,
)
from shardpipe.api.flow import MAX_HELD_BYTES
from shardpipe.api.spec import Nodes, PipelineSpec, SecretKey
from shardpipe.api.value import fingerprint
from shardpipe.models.sources import PVC_ROOT
from shardpipe.units import MIB, parse_bytes, parse_cores
from shardpipe_operator import names
from shardpipe_operator.kube.models import Pipeline, Resources
from shardpipe_operator.manifests import objects
from shardpipe_operator.manifests.references import CameraAccess, PodAccess
from shardpipe_operator.names import Object, Role
from shardpipe_operator.scheduling.sizing import WorkerSize
from shardpipe_operator.settings import Settings

USER_ID = 65532
_VIDEO_GROUP_ID = 44  # The group that owns /dev/video* on Debian, Raspberry Pi OS and Ubuntu.
_CACHE_PATH = "/var/cache/shardpipe"
_ROLLOUT_PATH = "/etc/shardpipe"
_DRAIN_SECONDS = 5
"""How long a stopping gateway still accepts requests, while each kube-proxy drops its endpoint."""
_GATEWAY_EVICTION_SECONDS = 30  # How long a gateway stays on a node that is not ready.


def worker_revision(node_spec: Nodes, key: str, settings: Settings) -> str:
    """Fingerprint the settings that a running worker can't change. Default sizes are left out."""
    return fingerprint(
        None if node_spec.memory is None else parse_bytes(node_spec.memory),
        None if node_spec.cpu is None else parse_cores(node_spec.cpu),
        key,
        settings.image,
        settings.worker_env,
        settings.cache_host_path,
        settings.pod_log_level,
    )


def revision_for_node(node: str, revision: str, access: PodAccess) -> str:
    """Add the node's camera passwords and devices, so that changing one replaces one worker."""
    return fingerprint(revision, access.cameras[node]) if node in access.cameras else revision


def worker_pod(
    pipeline: Pipeline,
    node_spec: Nodes,
    node: str,
    size: WorkerSize,
    access: PodAccess,
    revision: str,
    settings: Settings,
) -> Object:
    requests = _quantities(size.requests)
    cameras = access.cameras.get(node, CameraAccess())
    tokens = access.model_tokens | cameras.passwords
    devices = {resource: str(count) for resource, count in cameras.devices.items()}
    cache: Object = {"emptyDir": {}}
    if settings.cache_host_path:
        cache = {"hostPath": {"path": settings.cache_host_path, "type": "Directory"}}
    mounts = {_CACHE_PATH: cache} | {
        str(PVC_ROOT / claim): {"persistentVolumeClaim": {"claimName": claim, "readOnly": True}}
        for claim in sorted(access.claims)
    }
    container = {
        "args": [
            "worker",
            *("--node", node),
            *("--listen", f"tcp://0.0.0.0:{WORKER_PORT}"),
            *("--memory", requests["memory"]),
            *("--threads", str(size.threads)),
            # Namespaces that share a hostPath must not see each other's private models.
            *("--cache", f"{_CACHE_PATH}/{pipeline.namespace}"),
        ],
        "env": [
            *settings.worker_env,
            *(_secret_variable(name, token.source) for name, token in tokens.items()),
        ],
        "ports": _ports(tensors=WORKER_PORT, heartbeats=WORKER_PORT + 1),
        "resources": {
            "requests": requests,
            "limits": (requests if size.cpu_limited else {"memory": requests["memory"]}) | devices,
        },
        "readinessProbe": {"tcpSocket": {"port": WORKER_PORT}, **_probe_timing(2, failures=10)},
    }
    # Unlike nodeName, affinity goes through the scheduler, which respects cordons and volumes.
    pin = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
    pod_spec, grants = _pod_spec(pipeline, "worker", container, mounts, settings), access.grants
    if devices:
        pod_spec["securityContext"]["supplementalGroups"] = [_VIDEO_GROUP_ID]
        grants |= {names.DEVICE_GRANT}
    return {
        "kind": "Pod",
        "metadata": objects.metadata(
            pipeline,
            "worker",
            generateName=f"{pipeline.name}-worker-{node.partition('.')[0]}-",
            annotations={
                names.NODE: node,
                names.REVISION: revision_for_node(node, revision, access),
                names.GRANTS: " ".join(sorted(grants)),
            },
        ),
        "spec": {
            **pod_spec,
            "affinity": {
                "nodeAffinity": {
                    "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [pin]}
                }
            },
            # No taint eviction: a node that has only lost the API server can still compute.
            "tolerations": _tolerations(node_spec, eviction_seconds=None),
            "terminationGracePeriodSeconds": 10,
        },
    }


def gateway_requests(spec: PipelineSpec, settings: Settings) -> Resources:
    has_windows = any(step.op == "window" for step in spec.all_steps)  # Gateways store the windows.
    memory_bytes = settings.gateway_memory_bytes + (MAX_HELD_BYTES if has_windows else 0)
    return Resources(memory_bytes, settings.gateway_millicores)


def gateway_deployment(
    pipeline: Pipeline, spec: PipelineSpec, access: PodAccess, key: str, settings: Settings
) -> Object:
    token = access.client_token
    container = {
        "args": [
            "gateway",
            *("--name", pipeline.name),
            *("--host", "0.0.0.0"),
            *("--http-port", str(HTTP_PORT)),
            *("--grpc-port", str(GRPC_PORT)),
            *("--control", f"0.0.0.0:{CONTROL_PORT}"),
            *("--listen", f"tcp://0.0.0.0:{WORKER_PORT}"),
            *("--rollout-file", f"{_ROLLOUT_PATH}/{objects.ROLLOUT_ENTRY}"),
            *("--drain-seconds", str(_DRAIN_SECONDS)),
        ],
        "env": [_secret_variable(CLIENT_TOKEN_VARIABLE, token.source)] if token else [],
        "ports": _ports(
            http=HTTP_PORT,
            grpc=GRPC_PORT,
            control=CONTROL_PORT,
            streams=WORKER_PORT,
            heartbeats=WORKER_PORT + 1,
        ),
        "resources": {"requests": _quantities(gateway_requests(spec, settings))},
        "readinessProbe": {**_health_probe("ready"), **_probe_timing(1, failures=3)},
        "livenessProbe": {**_health_probe("live"), **_probe_timing(10, failures=9)},
    }
    rollout = {"configMap": {"name": objects.rollout_name(pipeline), "optional": True}}
    selector = {"matchLabels": objects.selector(pipeline, "gateway")}
    anti_affinity = {
        "labelSelector": selector,
        "matchLabelKeys": ["pod-template-hash"],  # Avoid only gateways of the same revision.
        "topologyKey": "kubernetes.io/hostname",
    }
    pod_spec = {
        **_pod_spec(pipeline, "gateway", container, {_ROLLOUT_PATH: rollout}, settings),
        "nodeSelector": spec.nodes.selector,
        "affinity": {
            "podAntiAffinity": {
                "preferredDuringSchedulingIgnoredDuringExecution": [
                    {"weight": 100, "podAffinityTerm": anti_affinity}
                ]
            }
        },
        "tolerations": _tolerations(spec.nodes, _GATEWAY_EVICTION_SECONDS),
        "terminationGracePeriodSeconds": 60,
    }
    return {
        "kind": "Deployment",
        "metadata": objects.metadata(pipeline, "gateway", name=f"{pipeline.name}-gateway"),
        "spec": {
            "replicas": spec.gateway.replicas,
            "revisionHistoryLimit": 0,
            "selector": selector,
            "strategy": {"rollingUpdate": {"maxSurge": "100%", "maxUnavailable": 0}},
            "template": {
                "metadata": {
                    "labels": {**objects.labels(pipeline, "gateway"), names.IN_SERVICE: "true"},
                    "annotations": {names.REVISION: fingerprint(pod_spec, token, key)},
                },
                "spec": pod_spec,
            },
        },
    }


def gateway_revision(deployment: Object) -> str:
    return str(deployment["spec"]["template"]["metadata"]["annotations"][names.REVISION])


def _pod_spec(
    pipeline: Pipeline, role: Role, container: Object, mounts: dict[str, Object], settings: Settings
) -> Object:
    """Build the pod spec that workers and gateways share. `mounts` maps paths to volumes."""
    volumes, volume_mounts = [], []
    for index, (path, volume) in enumerate({"/tmp": {"emptyDir": {}}, **mounts}.items()):
        name, read_only = f"volume-{index}", "persistentVolumeClaim" in volume
        volumes.append({"name": name, **volume})
        volume_mounts.append({"name": name, "mountPath": path, "readOnly": read_only})
    key = SecretKey(objects.key_name(pipeline), objects.KEY_ENTRY)
    return {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "imagePullSecrets": [{"name": name} for name in settings.image_pull_secrets],
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [
            {
                **container,
                "name": role,
                "image": settings.image,
                "imagePullPolicy": settings.image_pull_policy,
                "command": ["shardpipe"],
                "args": [*container["args"], "--log-level", settings.pod_log_level],
                "env": [*container["env"], _secret_variable(KEY_VARIABLE, key)],
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "securityContext": {
                    "allowPrivilegeEscalation": False,
                    "readOnlyRootFilesystem": True,
                    "capabilities": {"drop": ["ALL"]},
                },
                "volumeMounts": volume_mounts,
            }
        ],
        "volumes": volumes,
    }


def _tolerations(node_spec: Nodes, eviction_seconds: int | None) -> list[Object]:
    limit = {} if eviction_seconds is None else {"tolerationSeconds": eviction_seconds}
    node_failures = [
        {"key": f"node.kubernetes.io/{state}", "operator": "Exists", "effect": "NoExecute", **limit}
        for state in ("not-ready", "unreachable")
    ]
    return [*msgspec.to_builtins(node_spec.tolerations), *node_failures]


def _quantities(resources: Resources) -> dict[str, str]:
    mebibytes, remainder = divmod(resources.memory_bytes, MIB)
    memory = str(resources.memory_bytes) if remainder else f"{mebibytes}Mi"
    return {"memory": memory, "cpu": f"{resources.millicores}m"}


def _secret_variable(name: str, source: SecretKey) -> Object:
    return {"name": name, "valueFrom": {"secretKeyRef": {"name": source.name, "key": source.key}}}


def _ports(**numbers: int) -> list[Object]:
    return [{"name": name, "containerPort": number} for name, number in numbers.items()]


def _health_probe(path: str) -> Object:
    return {"httpGet": {"path": f"/v2/health/{path}", "port": HTTP_PORT}}


def _probe_timing(period_seconds: int, failures: int) -> Object:
    return {"periodSeconds": period_seconds, "timeoutSeconds": 3, "failureThreshold": failures}
