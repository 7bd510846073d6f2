"""The machine that an agent runs on: its settings, its disk and its pods' addresses."""

import json
import threading
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path

from tests.cluster.agent.api import Api


class Machine:
    def __init__(self, folder: Path) -> None:
        settings = json.loads((folder / "settings.json").read_text())
        self.folder = folder
        self.name: str = settings["name"]
        self.address: str = settings["address"]
        self.resources: dict[str, str] = settings["resources"]
        self.labels: dict[str, str] = settings["labels"]
        self.certificate: str = settings["certificate"]
        self.key: str = settings["key"]
        self.api = Api(Path(settings["kubeconfig"]))
        self.pod_addresses: set[IPv4Interface] = set()
        self._subnet = IPv4Network(settings["pod_subnet"])
        self._leasing = threading.Lock()

    def host_path(self, path: str) -> Path:
        """Each node has a root of its own, so nodes share no files and leave none on the host."""
        return self.folder / "host" / path.lstrip("/")

    def log_folder(self, namespace: str, pod: str, uid: str) -> Path:
        return self.folder / "logs" / namespace / pod / uid

    def lease_pod_address(self) -> IPv4Interface:
        """Allocate addresses round-robin, also across reboots, as the usual CNI plugin does."""
        last = self.folder / "last-address"
        with self._leasing:
            host = int(last.read_text() or 1) if last.exists() else 1
            while True:
                host = host + 1 if host < self._subnet.num_addresses - 2 else 2
                address = IPv4Interface((self._subnet[host], self._subnet.prefixlen))
                if address not in self.pod_addresses:
                    self.pod_addresses.add(address)
                    last.write_text(str(host))
                    return address
