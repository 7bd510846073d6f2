"""An in-memory API server, with the interface of the operator's `KubeClient`."""

import base64
import copy
import itertools

from shardpipe.api.spec import KIND
from shardpipe.errors import UnavailableError
from shardpipe_operator.kube.client import RefusedError

NAMESPACE = "default"


class ApiServer:
    """Stores JSON objects by kind and name, in one namespace.

    The `KubeClient` methods are the operator's: they are logged, and fail on demand. The simulated
    control plane and users call `put`, `patch` and `remove`, which always work.
    """

    def __init__(self):
        self.objects = {}
        self.watchers = []
        """Functions that are called with (object, deleted) on every change."""
        self.calls = []
        """The operator's calls, as (verb, kind, name)."""
        self.is_down = False
        self.planned_errors = {}
        """The exception that a single future call raises, by the call's index in `calls`."""
        self.refused_kinds = set()
        self._version = 0
        self._ids = itertools.count(1)

    def writes(self):
        return [call for call in self.calls if call[0] not in ("get", "list")]

    def all(self, kind):
        return [body for (found, _), body in self.objects.items() if found == kind]

    def put(self, body):
        """Store a new version of an object. A stored object is never modified in place."""
        metadata = {"namespace": NAMESPACE, **body["metadata"]}
        if "uid" not in metadata:
            number = next(self._ids)
            metadata["uid"] = f"uid-{number}"
            metadata.setdefault("name", f"{metadata.get('generateName')}{number}")
        self.objects[body["kind"], metadata["name"]] = stored = {**body, "metadata": metadata}
        self._publish(stored, deleted=False)
        return stored

    def patch(self, kind, name, **sections):
        """Merge fields into an object's sections, such as `status`, if that changes anything."""
        body = self.objects[kind, name]
        merged = {key: {**body.get(key, {}), **fields} for key, fields in sections.items()}
        if any(body.get(key) != section for key, section in merged.items()):
            self.put(body | merged)

    def remove(self, kind, name):
        if body := self.objects.pop((kind, name), None):
            self._publish({**body, "metadata": dict(body["metadata"])}, deleted=True)

    def get(self, kind, namespace, name):
        self._call("get", kind, name)
        return self.objects.get((kind, name))

    def list_all(self, kind):
        self._call("list", kind, "")
        return {"metadata": {"resourceVersion": str(self._version)}, "items": self.all(kind)}

    def create(self, body):
        kind, metadata, body = body["kind"], body["metadata"], copy.deepcopy(body)
        self._call("create", kind, metadata.get("name") or metadata["generateName"])
        if (kind, metadata.get("name")) in self.objects:
            raise UnavailableError(f"The {kind} already exists.")
        if plain := body.pop("stringData", None):
            body["data"] = {k: base64.b64encode(v.encode()).decode() for k, v in plain.items()}
        self.put(body)

    def apply(self, body):
        kind, name = body["kind"], body["metadata"]["name"]
        self._call("apply", kind, name)
        metadata = self.objects.get((kind, name), body)["metadata"] | body["metadata"]
        self.put(copy.deepcopy({**body, "metadata": metadata}))

    def label_pod(self, namespace, name, labels):
        self._call("label", "Pod", name)
        if pod := self.objects.get(("Pod", name)):
            self.patch("Pod", name, metadata={"labels": pod["metadata"]["labels"] | labels})

    def delete_pod(self, namespace, name, *, force):
        self._call("delete", "Pod", name)
        self.terminate_pod(name, force=force)

    def terminate_pod(self, name, *, force=False):
        """Delete a pod. A graceful deletion waits for the kubelet, if the pod has one and runs."""
        if pod := self.objects.get(("Pod", name)):
            has_failed = pod.get("status", {}).get("phase") == "Failed"
            if force or has_failed or "nodeName" not in pod["spec"]:
                self.remove("Pod", name)
            else:
                self.patch("Pod", name, metadata={"deletionTimestamp": "now"})

    def write_status(self, namespace, name, uid, status):
        self._call("write status", KIND, name)
        if pipeline := self.objects.get((KIND, name)):
            self.put({**pipeline, "status": status})

    def _call(self, verb, kind, name):
        self.calls.append((verb, kind, name))
        if error := self.planned_errors.pop(len(self.calls) - 1, None):
            raise error
        if self.is_down:
            raise UnavailableError("The API server does not answer.")
        if verb in ("create", "apply") and kind in self.refused_kinds:
            raise RefusedError(f'{kind} "{name}" is forbidden: exceeded quota')

    def _publish(self, body, *, deleted):
        self._version += 1
        body["metadata"]["resourceVersion"] = str(self._version)
        for watcher in self.watchers:
            watcher(body, deleted)
