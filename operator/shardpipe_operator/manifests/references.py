"""The claims, tokens and devices that a spec refers to, and whether they exist."""

import base64
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from shardpipe.api.spec import PipelineSpec, SecretKey
from shardpipe.control.gateway_client import derive_secret
from shardpipe.models import sources
from shardpipe.video.address import password_variable
from shardpipe_operator.names import Object


@dataclass(frozen=True)
class Token:
    source: SecretKey
    digest: str
    """Changes with the token, which a running pod would not notice, and tells nothing about it."""


@dataclass(frozen=True)
class Cameras:
    """What the worker on one node needs for its sources. No other worker gets it."""

    passwords: dict[str, Token] = field(default_factory=dict)
    """By environment variable."""
    devices: Counter[str] = field(default_factory=Counter)
    """How many of each device plugin's resource."""


@dataclass(frozen=True)
class Access:
    claims: frozenset[str] = frozenset()
    model_tokens: dict[str, Token] = field(default_factory=dict)
    """By environment variable."""
    client_token: Token | None = None
    missing: tuple[str, ...] = ()
    """A sentence for each reference that leads nowhere."""
    cameras: dict[str, Cameras] = field(default_factory=dict)
    """By node, for those that need anything."""

    @property
    def grants(self) -> frozenset[str]:
        """A worker that has all of these can fetch the spec's files."""
        tokens = (f"{name}={token.digest}" for name, token in self.model_tokens.items())
        return self.claims.union(tokens)

    def including(self, earlier: "Access") -> "Access":
        """With what an earlier spec needs, which has to be served until this one is."""
        tokens = earlier.model_tokens | self.model_tokens
        return replace(self, claims=self.claims | earlier.claims, model_tokens=tokens)


def resolve(spec: PipelineSpec, key: str, get: Callable[[str, str], Object | None]) -> Access:
    """`get` finds an object in the pipeline's namespace by kind and name."""
    missing = []

    def find_token(source: SecretKey | None) -> Token | None:
        if source is None:
            return None
        secret = get("Secret", source.name)
        value = (secret or {}).get("data", {}).get(source.key, "")
        if base64.b64decode(value).strip():
            return Token(source, derive_secret(key, f"token {value}").hex()[:12])
        missing.append(
            f"The Secret {source.name!r} has no token under the key {source.key!r}."
            if secret
            else f"The Secret {source.name!r} does not exist in this namespace."
        )
        return None

    wanted = sources.claims(spec)
    claims = frozenset(name for name in wanted if get("PersistentVolumeClaim", name))
    for name in sorted(wanted - claims):
        missing.append(f"The PersistentVolumeClaim {name!r} does not exist in this namespace.")
    tokens = {
        sources.token_variable(step.name): token
        for step in spec.all_steps
        if step.model and (token := find_token(step.model.token_secret))
    }
    client_token = find_token(spec.gateway.token_secret)
    cameras = defaultdict[str, Cameras](Cameras)
    for source in spec.sources:
        if password := find_token(source.password_secret):
            cameras[source.node].passwords[password_variable(source.name)] = password
        if source.device_resource:
            cameras[source.node].devices[source.device_resource] += 1
    return Access(claims, tokens, client_token, tuple(dict.fromkeys(missing)), dict(cameras))
