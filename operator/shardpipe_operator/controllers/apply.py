"""Server-side apply for the objects that a pipeline owns, skipping those that are up to date."""

import base64
import logging
import secrets

from shardpipe.api.control import Rollout
from shardpipe.api.value import fingerprint
from shardpipe.control.rollout_format import dump_rollout, load_rollout
from shardpipe.errors import InputError, UnavailableError
from shardpipe_operator import names
from shardpipe_operator.kube.client import KubeClient, RefusedError
from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.manifests import objects
from shardpipe_operator.names import Object

_log = logging.getLogger(__name__)


class Applier:
    def __init__(self, api: KubeClient, pipeline: Pipeline) -> None:
        self._api = api
        self._pipeline = pipeline
        self._revisions: dict[tuple[str, str], str] = {}  # As last applied, by kind and name.
        self._stored: Rollout | None = None

    def invalidate(self) -> None:
        """Forget what was applied, so that an object that someone has deleted is restored."""
        self._revisions.clear()
        self._stored = None

    def ensure(self, body: Object, revision: str = "") -> None:
        """Apply `body`, unless the object has this revision. Fields not in `body` are kept."""
        kind, name = body["kind"], body["metadata"]["name"]
        revision = revision or fingerprint(body)
        if self._revisions.get((kind, name)) == revision:
            return
        found = self._get(kind, name)
        if not found or found["metadata"].get("annotations", {}).get(names.REVISION) != revision:
            metadata = {**body["metadata"], "annotations": {names.REVISION: revision}}
            self._api.apply({**body, "metadata": metadata})
        self._revisions[kind, name] = revision

    def ensure_key(self, known: str | None) -> str:
        """Return the pipeline's key. A missing Secret is created, with the `known` key if any."""
        if found := self._get("Secret", objects.key_name(self._pipeline)):
            return base64.b64decode(found["data"][objects.KEY_ENTRY]).decode()
        key = known or secrets.token_urlsafe(32)
        self._api.create(objects.key_secret(self._pipeline, key))
        return key

    def load_rollout(self) -> Rollout | None:
        found = self._get("ConfigMap", objects.rollout_name(self._pipeline))
        if not found:
            return None
        try:
            stored = found.get("binaryData", {}).get(objects.ROLLOUT_ENTRY, "")
            return load_rollout(base64.b64decode(stored))
        except InputError as error:
            _log.warning("%s: %s Planning afresh.", self._pipeline.name, error)
            return None

    def store_rollout(self, rollout: Rollout) -> None:
        if rollout is self._stored:
            return
        body = objects.rollout_config_map(self._pipeline, dump_rollout(rollout))
        try:
            # A hash of the bytes would change once the rollout is read back: 0 becomes 0.0.
            self.ensure(body, revision=f"{rollout.generation}-{rollout.plan.id}")
        except RefusedError as error:
            # The rollout is served anyway. A restarted operator or gateway only has more to do.
            _log.warning("%s: the plan can't be stored: %s", self._pipeline.name, error)
        self._stored = rollout

    def _get(self, kind: str, name: str) -> Object | None:
        """Return the object if it exists, but raise if this pipeline does not own it."""
        found = self._api.get(kind, self._pipeline.namespace, name)
        if found is None:
            return None
        owners = found["metadata"].get("ownerReferences", ())
        if any(owner["uid"] == self._pipeline.uid for owner in owners):
            return found
        labels = found["metadata"].get("labels", {})
        if owners and labels.get(names.PIPELINE) == self._pipeline.name:
            raise UnavailableError(f"The {kind} {name} of an earlier pipeline is not yet deleted.")
        raise RefusedError(
            f"A {kind} named {name!r} exists and is not this pipeline's. "
            "Delete it, or give the pipeline another name."
        )
