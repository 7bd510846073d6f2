"""The dependencies that all reconcilers share. Tests replace them with in-memory ones."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from shardpipe.api.control import Rollout
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.rollout_controller import RolloutController
from shardpipe_operator.kube.cache import ClusterCache
from shardpipe_operator.kube.client import KubeClient
from shardpipe_operator.settings import Settings


@dataclass(frozen=True)
class OperatorContext:
    api: KubeClient
    cache: ClusterCache
    settings: Settings
    clock: Callable[[], float] = time.monotonic
    connect: Callable[[str, str, float], GatewayClient] = GatewayClient  # Address, key, timeout.
    new_rollout_controller: Callable[[str, Rollout | None], RolloutController] = RolloutController
