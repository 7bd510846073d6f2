"""The labels and annotations by which the operator knows its own objects again."""

from typing import Any, Literal

from shardpipe.api.spec import GROUP

Object = dict[str, Any]
"""A Kubernetes object, or a part of one, as JSON."""

Role = Literal["worker", "gateway"]

APP = "app.kubernetes.io/name"
ROLE = "app.kubernetes.io/component"
PIPELINE = f"{GROUP}/pipeline"
PIPELINE_UID = f"{GROUP}/pipeline-uid"
"""Tells a pipeline's pods from those of a deleted one that had its name."""
IN_SERVICE = f"{GROUP}/in-service"
"""The Service selects on this, so that a silent gateway leaves it long before its node is known
to be dead."""

REVISION = f"{GROUP}/revision"
"""A fingerprint of what an object was made from."""
NODE = f"{GROUP}/node"
"""The node that a worker is for, also before it is scheduled."""
GRANTS = f"{GROUP}/grants"
"""The claims and tokens that a worker was started with."""
DEVICE_GRANT = "+device"
"""Among those, if it holds a camera's device, which no other pod can have meanwhile."""
