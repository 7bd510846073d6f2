"""The control plane: etcd, the API server, the controller manager and the scheduler."""

import json
import secrets
import subprocess
from pathlib import Path

from tests.cluster.agent.api import Api, ApiError
from tests.cluster.daemons import Daemons
from tests.cluster.driver import wait_for
from tests.cluster.linux import in_network

_ETCD = "http://127.0.0.1:2379"
_FAST_NODE_MONITOR = ("--node-monitor-period=2s", "--node-monitor-grace-period=20s")
"""The values that k3s/install.sh sets. By default a lost node takes 50 s to become NotReady."""


class ControlPlane:
    def __init__(self, folder: Path, daemons: Daemons, network: Path, address: str) -> None:
        self._folder = folder
        self._daemons = daemons
        self._network = network
        self._address = address
        self._node_monitor_flags: tuple[str, ...] = _FAST_NODE_MONITOR
        self.kubeconfig = folder / "kubeconfig"
        self.audit_log = folder / "audit.log"
        self.certificate = folder / "server.crt"
        self.key = folder / "server.key"

    def start(self) -> None:
        self._write_credentials()
        self._start(
            "etcd",
            f"--data-dir={self._folder / 'etcd'}",
            f"--listen-client-urls={_ETCD}",
            f"--advertise-client-urls={_ETCD}",
            "--unsafe-no-fsync",
        )
        self.start_api_server()
        self._wait_for("/api/v1/namespaces/default/serviceaccounts/default")

    def start_api_server(self) -> None:
        if self._daemons.pid("kube-apiserver"):
            return
        self._start(
            "kube-apiserver",
            f"--etcd-servers={_ETCD}",
            f"--bind-address={self._address}",
            f"--advertise-address={self._address}",
            f"--tls-cert-file={self.certificate}",
            f"--tls-private-key-file={self.key}",
            f"--token-auth-file={self._folder / 'tokens.csv'}",
            "--authorization-mode=RBAC",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
            "--service-cluster-ip-range=10.43.0.0/16",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={self.key}",
            f"--service-account-signing-key-file={self.key}",
            "--kubelet-preferred-address-types=InternalIP",
            f"--audit-policy-file={Path(__file__).with_name('audit-policy.yaml')}",
            f"--audit-log-path={self.audit_log}",
        )
        self._wait_for("/readyz")
        self._start_client("kube-scheduler")
        self._start_controller_manager()

    def stop_api_server(self) -> None:
        # All three, as in k3s. Survivors would back off, and act on stale caches for a minute.
        for program in ("kube-apiserver", "kube-scheduler", "kube-controller-manager"):
            self._daemons.kill(program)

    def set_node_monitor(self, *, fast: bool) -> None:
        """Restart the controller manager with the short grace period, or with the default."""
        self._node_monitor_flags = _FAST_NODE_MONITOR if fast else ()
        if self._daemons.pid("kube-controller-manager"):
            self._daemons.kill("kube-controller-manager")
            self._start_controller_manager()

    def _start_controller_manager(self) -> None:
        self._start_client(
            "kube-controller-manager",
            f"--root-ca-file={self.certificate}",
            f"--service-account-private-key-file={self.key}",
            *self._node_monitor_flags,
        )

    def _start_client(self, program: str, *flags: str) -> None:
        common = (f"--kubeconfig={self.kubeconfig}", "--leader-elect=false", "--secure-port=0")
        self._start(program, *common, *flags)

    def _start(self, program: str, *flags: str) -> None:
        self._daemons.start(program, self._network, program, *flags)

    def _wait_for(self, path: str) -> None:
        api = Api(self.kubeconfig)

        def answers() -> bool:
            self._daemons.check()
            try:
                api.request("GET", path)
            except ApiError:
                return False
            return True

        with in_network(self._network):
            wait_for(answers, f"the API server's {path}", timeout_seconds=300)

    def _write_credentials(self) -> None:
        """One self-signed key serves TLS and signs tokens; one token is the administrator."""
        request = (
            "openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=kubernetes"
            f" -addext subjectAltName=IP:{self._address}"
            " -addext keyUsage=digitalSignature,keyEncipherment,keyCertSign"
        )
        outputs = ("-keyout", self.key, "-out", self.certificate)
        subprocess.run([*request.split(), *outputs], check=True, capture_output=True)
        token = secrets.token_hex()
        (self._folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        server = {
            "server": f"https://{self._address}:6443",
            "certificate-authority": str(self.certificate),
        }
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        }
        self.kubeconfig.touch(0o600)
        self.kubeconfig.write_text(json.dumps(config))
