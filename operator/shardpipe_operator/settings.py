"""The operator's flags, which apply to all pipelines."""

from dataclasses import dataclass

from shardpipe.units import MIB
from shardpipe_operator.names import Object


@dataclass(frozen=True)
class Settings:
    image: str = "shardpipe:0.1.0"
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: tuple[str, ...] = ()
    namespace: str = "default"  # The operator's, from which gateways accept control connections.
    worker_env: tuple[Object, ...] = ()
    cache_host_path: str = ""
    agent_reserve_bytes: int = 350 * MIB  # As below, on a node without the control plane.
    server_reserve_bytes: int = 1400 * MIB
    """The memory that k3s and the OS use. No pod requests it, and k3s counts it as allocatable."""
    gateway_memory_bytes: int = 128 * MIB
    gateway_millicores: int = 50
    service_type: str = "ClusterIP"
    pod_log_level: str = "info"
