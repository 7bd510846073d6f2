"""The API server's client, in plain JSON: importing the typed models costs about 25 MB."""

import json
from http import HTTPStatus
from urllib.parse import quote

import urllib3
from kubernetes import client, config

from shardpipe.api.spec import GROUP, KIND, PLURAL, VERSION
from shardpipe.errors import InputError, UnavailableError
from shardpipe_operator.names import Object

_TIMEOUT_SECONDS = (2, 15)  # To connect, and to read.
_KINDS = {  # The apiVersion and the plural of each kind.
    KIND: (f"{GROUP}/{VERSION}", PLURAL),
    "ConfigMap": ("v1", "configmaps"),
    "Deployment": ("apps/v1", "deployments"),
    "Event": ("v1", "events"),
    "NetworkPolicy": ("networking.k8s.io/v1", "networkpolicies"),
    "Node": ("v1", "nodes"),
    "PersistentVolumeClaim": ("v1", "persistentvolumeclaims"),
    "Pod": ("v1", "pods"),
    "PodDisruptionBudget": ("policy/v1", "poddisruptionbudgets"),
    "Secret": ("v1", "secrets"),
    "Service": ("v1", "services"),
}
_REFUSALS = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.FORBIDDEN,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)


class RefusedError(InputError):
    """The API server rejected a write, because of a quota, a policy or a conflicting object."""


class KubeClient:
    """A failed call raises RefusedError, or UnavailableError if a retry may succeed."""

    def __init__(self) -> None:
        configuration = client.Configuration(retries=1)
        try:
            config.load_incluster_config(configuration)
        except config.ConfigException:
            try:
                config.load_kube_config(client_configuration=configuration)
            except config.ConfigException as error:
                raise InputError(
                    f"The operator is in no cluster and has no kubeconfig: {error}"
                ) from error
        self._client = client.ApiClient(configuration)

    def get(self, kind: str, namespace: str, name: str) -> Object | None:
        return self._call("GET", _path(kind, namespace, name)) or None

    def list_all(self, kind: str) -> Object:
        found = self._call("GET", _path(kind))
        if not found:
            raise UnavailableError(f"The cluster does not know {kind}. Install its CRD.")
        return found

    def create(self, body: Object) -> None:
        path = _path(body["kind"], body["metadata"]["namespace"])
        self._call("POST", path, _with_api_version(body))

    def apply(self, body: Object) -> None:
        path = _path(body["kind"], body["metadata"]["namespace"], body["metadata"]["name"])
        query = "?fieldManager=shardpipe&force=true"
        self._call("PATCH", path + query, _with_api_version(body), "application/apply-patch+yaml")

    def label_pod(self, namespace: str, name: str, labels: dict[str, str]) -> None:
        patch = {"metadata": {"labels": labels}}
        self._call("PATCH", _path("Pod", namespace, name), patch, "application/merge-patch+json")

    def delete_pod(self, namespace: str, name: str, *, force: bool) -> None:
        query = "?gracePeriodSeconds=0" if force else ""
        self._call("DELETE", _path("Pod", namespace, name) + query)

    def write_status(self, namespace: str, name: str, uid: str, status: Object) -> None:
        patch = [
            {"op": "test", "path": "/metadata/uid", "value": uid},  # The name may have been reused.
            {"op": "add", "path": "/status", "value": status},
        ]
        path = _path(KIND, namespace, name) + "/status"
        self._call("PATCH", path, patch, "application/json-patch+json")

    def _call(
        self, method: str, path: str, body: object = None, content_type: str = "application/json"
    ) -> Object:
        """Send a request, and return the reply, which is empty for 404 Not Found."""
        request = self._client.param_serialize(
            method,
            path,
            header_params={"Accept": "application/json", "Content-Type": content_type},
            body=body,
            auth_settings=["BearerToken"],
        )
        try:
            response = self._client.call_api(*request, _request_timeout=_TIMEOUT_SECONDS)
            reply: Object = json.loads(response.read())
        except (urllib3.exceptions.HTTPError, client.ApiException, ValueError) as error:
            raise UnavailableError(f"The API server does not answer: {error}") from error
        if response.status == HTTPStatus.NOT_FOUND:
            return {}
        # A 403 on a read is transient: a starting API server has not loaded its RBAC roles yet.
        if response.status in _REFUSALS and method != "GET":
            raise RefusedError(reply.get("message", response.reason))
        if response.status >= HTTPStatus.BAD_REQUEST:
            raise UnavailableError(f"{method} {path} failed: {reply.get('message')}")
        return reply


def _with_api_version(body: Object) -> Object:
    return {"apiVersion": _KINDS[body["kind"]][0], **body}


def _path(kind: str, namespace: str = "", name: str = "") -> str:
    version, plural = _KINDS[kind]
    parts = ["apis" if "/" in version else "api", version]
    parts += ["namespaces", namespace, plural] if namespace else [plural]
    return "/" + "/".join([*parts, quote(name, safe="")] if name else parts)
