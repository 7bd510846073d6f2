"""The labels and annotations that identify the operator's objects."""

from typing import Any, Literal

from shardpipe.api.spec import GROUP

Object = dict[str, Any]  # A Kubernetes object, or a part of one, as JSON.

Role = Literal["worker", "gateway"]

APP = "app.kubernetes.io/name"
ROLE = "app.kubernetes.io/component"
PIPELINE = f"{GROUP}/pipeline"
PIPELINE_UID = f"{GROUP}/pipeline-uid"
"""Distinguishes a pipeline's pods from those of a deleted pipeline with the same name."""
IN_SERVICE = f"{GROUP}/in-service"
"""Selected by the Service, to drop an unresponsive gateway long before its node turns NotReady."""

REVISION = f"{GROUP}/revision"  # A fingerprint of what an object was generated from.
NODE = f"{GROUP}/node"  # The node that a worker is pinned to, even before it is scheduled.
GRANTS = f"{GROUP}/grants"  # The claims and tokens that a worker was started with.
DEVICE_GRANT = "+device"
"""Listed in GRANTS if the worker holds a camera device, which no other pod can use meanwhile."""
