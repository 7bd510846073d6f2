"""Resolves the claims, Secrets and devices that a spec refers to.

The field names of `SecretToken` and `CameraAccess` are hashed into pods' revisions.
"""

import base64
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from shardpipe.api.spec import PipelineSpec, SecretKey
from shardpipe.control.gateway_client import derive_secret
from shardpipe.models import sources
from shardpipe.video.source import password_variable
from shardpipe_operator.names import Object


@dataclass(frozen=True)
class SecretToken:
    source: SecretKey
    digest: str
    """A keyed hash, which reveals nothing but lets a changed token replace the pods that use it."""


@dataclass(frozen=True)
class CameraAccess:
    """The passwords and devices for one node's sources. Only that node's worker gets them."""

    passwords: dict[str, SecretToken] = field(default_factory=dict)  # By environment variable.
    devices: Counter[str] = field(default_factory=Counter)  # By device plugin resource.


@dataclass(frozen=True)
class PodAccess:
    claims: frozenset[str] = frozenset()  # The names of PersistentVolumeClaims with model files.
    model_tokens: dict[str, SecretToken] = field(default_factory=dict)  # By environment variable.
    client_token: SecretToken | None = None  # What clients must present to the gateways.
    missing: tuple[str, ...] = ()  # An error message for each reference that can't be resolved.
    cameras: dict[str, CameraAccess] = field(default_factory=dict)  # By node name.

    @property
    def grants(self) -> frozenset[str]:
        """The claims and tokens that a worker needs to fetch the spec's files."""
        tokens = (f"{name}={token.digest}" for name, token in self.model_tokens.items())
        return self.claims.union(tokens)

    def including(self, earlier: "PodAccess") -> "PodAccess":
        """Add the claims and tokens of the spec that is served until this one takes over."""
        tokens = earlier.model_tokens | self.model_tokens
        return replace(self, claims=self.claims | earlier.claims, model_tokens=tokens)


def resolve_references(
    spec: PipelineSpec, key: str, get: Callable[[str, str], Object | None]
) -> PodAccess:
    """Look up the spec's references. `get` reads an object of the namespace by kind and name."""
    missing = []

    def find_token(source: SecretKey | None) -> SecretToken | None:
        if source is None:
            return None
        secret = get("Secret", source.name)
        value = (secret or {}).get("data", {}).get(source.key, "")
        if base64.b64decode(value).strip():
            return SecretToken(source, derive_secret(key, f"token {value}").hex()[:12])
        missing.append(
            f"The Secret {source.name!r} has no token under the key {source.key!r}."
            if secret
            else f"The Secret {source.name!r} does not exist in this namespace."
        )
        return None

    claim_names = sources.claims(spec)
    claims = frozenset(name for name in claim_names if get("PersistentVolumeClaim", name))
    for name in sorted(claim_names - claims):
        missing.append(f"The PersistentVolumeClaim {name!r} does not exist in this namespace.")
    tokens = {
        sources.token_variable(step.name): token
        for step in spec.all_steps
        if step.model and (token := find_token(step.model.token_secret))
    }
    client_token = find_token(spec.gateway.token_secret)
    cameras = defaultdict[str, CameraAccess](CameraAccess)
    for source in spec.sources:
        if password := find_token(source.password_secret):
            cameras[source.node].passwords[password_variable(source.name)] = password
        if source.device_resource:
            cameras[source.node].devices[source.device_resource] += 1
    return PodAccess(claims, tokens, client_token, tuple(dict.fromkeys(missing)), dict(cameras))
