"""Turn a pod's volumes into folders on its node."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from tests.cluster.agent.api import Object
from tests.cluster.agent.environment import NotStartableError, field, stored_data
from tests.cluster.agent.machine import Machine

_Files = dict[str, tuple[bytes, int]]  # content and mode, by relative path


class Volumes:
    def __init__(self, machine: Machine, folder: Path) -> None:
        self._machine = machine
        self._folder = folder
        self._written: dict[str, _Files] = {}
        self._tokens: dict[str, bytes] = {}
        self.paths: dict[str, Path] = {}

    def sync(self, pod: Object) -> None:
        """Create every volume, or bring its content up to date."""
        for volume in pod["spec"].get("volumes", ()):
            name = volume["name"]
            [(kind, source)] = (item for item in volume.items() if item[0] != "name")
            if kind in ("configMap", "secret", "downwardAPI", "projected"):
                parts = source["sources"] if kind == "projected" else [{kind: source}]
                files: _Files = {}
                for part in parts:
                    files |= self._files(pod, part, source["defaultMode"])
                self._write(name, files, pod["spec"]["securityContext"].get("fsGroup"))
            elif name not in self.paths:
                self.paths[name] = self._locate(pod, name, kind, source)

    def _locate(self, pod: Object, name: str, kind: str, source: Object) -> Path:
        if kind == "emptyDir":
            (self._folder / name).mkdir(parents=True, exist_ok=True)
            (self._folder / name).chmod(0o777)
            return self._folder / name
        if kind == "persistentVolumeClaim":
            source = self._claimed(pod, source["claimName"])
        elif kind != "hostPath":
            raise NotStartableError(f"the test cluster has no {kind} volumes")
        path = self._machine.host_path(source["path"])
        if not path.exists():
            if source.get("type", "") not in ("", "DirectoryOrCreate"):
                raise NotStartableError(f"{source['path']} does not exist on this node")
            path.mkdir(parents=True, exist_ok=True)
        return path

    def _claimed(self, pod: Object, name: str) -> Object:
        api, namespace = self._machine.api, pod["metadata"]["namespace"]
        claim = api.find(f"/api/v1/namespaces/{namespace}/persistentvolumeclaims/{name}")
        if not claim or claim["status"]["phase"] != "Bound":
            raise NotStartableError(f'claim "{name}" is not bound')
        volume = api.find(f"/api/v1/persistentvolumes/{claim['spec']['volumeName']}")
        match volume and volume["spec"]:
            case {"hostPath": source}:
                return source
            case {"local": source}:
                return source | {"type": "Directory"}
        raise NotStartableError(f'claim "{name}" is bound to no hostPath or local volume')

    def _files(self, pod: Object, part: Object, mode: int) -> _Files:
        [(kind, source)] = part.items()
        if kind == "serviceAccountToken":
            return {source["path"]: (self._token(pod, source), mode)}
        if kind == "downwardAPI":
            return {
                item["path"]: (field(pod, item["fieldRef"]["fieldPath"]).encode(), mode)
                for item in source["items"]
            }
        data = stored_data(self._machine, pod, f"{kind.lower()}s", source)
        items = source.get("items") or [{"key": key, "path": key} for key in data]
        missing = [item["key"] for item in items if item["key"] not in data]
        if missing and not source.get("optional"):
            raise NotStartableError(f"{kind} has no key {missing[0]}")
        return {
            item["path"]: (data[item["key"]], item.get("mode", mode))
            for item in items
            if item["key"] in data
        }

    def _token(self, pod: Object, source: Object) -> bytes:
        """Tokens are never renewed, so they are asked to last for a week."""
        audience = source.get("audience", "")
        if audience not in self._tokens:
            metadata, account = pod["metadata"], pod["spec"]["serviceAccountName"]
            owner = {"apiVersion": "v1", "kind": "Pod"} | {k: metadata[k] for k in ("name", "uid")}
            spec = {
                "audiences": [audience] if audience else [],
                "expirationSeconds": 7 * 24 * 3600,
                "boundObjectRef": owner,
            }
            path = f"/api/v1/namespaces/{metadata['namespace']}/serviceaccounts/{account}/token"
            reply = self._machine.api.request("POST", path, {"spec": spec})
            self._tokens[audience] = json.loads(reply)["status"]["token"].encode()
        return self._tokens[audience]

    def _write(self, name: str, files: _Files, group: int | None) -> None:
        """Swap all the files at once, through a `..data` link, as the kubelet does."""
        if self._written.get(name) == files:
            return
        folder = self._folder / name
        folder.mkdir(parents=True, exist_ok=True)
        version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
        version.chmod(0o755)
        for path, (content, mode) in files.items():
            file = version / path
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
            file.chmod(mode if group is None else mode | 0o440)
            os.chown(file, 0, group or 0)
        (folder / "..next").symlink_to(version.name)
        (folder / "..next").replace(folder / "..data")
        visible = {entry.name for entry in version.iterdir()}
        for entry in list(folder.iterdir()):
            if entry.name in (*visible, "..data", version.name):
                visible.discard(entry.name)
            elif entry.is_symlink():
                entry.unlink()
            else:
                shutil.rmtree(entry)
        for new in visible:
            (folder / new).symlink_to(f"..data/{new}")
        self._written[name] = files
        self.paths[name] = folder
