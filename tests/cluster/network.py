"""Network namespaces joined by bridges, and the packet filters that cut them off."""

import os
import subprocess
from collections.abc import Sequence
from ipaddress import IPv4Interface
from pathlib import Path

from tests.cluster.linux import CLONE_NEWNET, in_network, unshared, visible_pid

_TWO_FRAMES_BYTES = 2 * 1514


def _run_script(namespace: Path, command: Sequence[str], script: str) -> None:
    with in_network(namespace):
        done = subprocess.run(command, input=script, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"{command[0]} refused:\n{script}\n{done.stderr}")


class Network:
    """A network namespace. It has no name, so it ends with the last process that uses it."""

    def __init__(self) -> None:
        self._handle = unshared(CLONE_NEWNET, lambda: os.open("/proc/thread-self/ns/net", 0))
        self.path = Path(f"/proc/{visible_pid()}/fd/{self._handle}")
        self.ip("link set lo up")

    def close(self) -> None:
        os.close(self._handle)

    def ip(self, *commands: str) -> None:
        _run_script(self.path, ("ip", "-batch", "-"), "\n".join(commands))

    def add_bridge(self, address: IPv4Interface) -> None:
        """Become a router, with a bridge that other networks plug into."""
        with in_network(self.path):
            settings = Path("/proc/sys/net/ipv4")
            (settings / "ip_forward").write_text("1")
            for devices in ("all", "default"):
                (settings / "conf" / devices / "send_redirects").write_text("0")
        # Left alone, a bridge changes its hardware address as ports come and go.
        hardware = "02:00:" + address.ip.packed.hex(":")
        self.ip(
            f"link add name bridge0 address {hardware} type bridge",
            f"address add {address} dev bridge0",
            "link set bridge0 up",
        )

    def plug_into(self, router: Path, address: IPv4Interface) -> None:
        """Join the router's bridge, which has the subnet's first address, as `eth0`."""
        port = _port(address)
        _run_script(
            router,
            ("ip", "-batch", "-"),
            f"link add name {port} type veth peer name eth0 netns {self.path}\n"
            f"link set {port} master bridge0 up",
        )
        self.ip(
            f"address add {address} dev eth0",
            "link set eth0 up",
            f"route add default via {address.network[1]}",
        )

    def shape(self, router: Path, address: IPv4Interface, bytes_per_second: float) -> None:
        """Limit the link that `plug_into` made, in each direction, with bursts of 1 ms."""
        burst_bytes = max(round(bytes_per_second / 1000), _TWO_FRAMES_BYTES)
        bucket = f"root tbf rate {bytes_per_second * 8:.0f}bit burst {burst_bytes} latency 50ms"
        for namespace, device in ((self.path, "eth0"), (router, _port(address))):
            _run_script(namespace, ("tc", "-batch", "-"), f"qdisc add dev {device} {bucket}\n")

    def unplug(self) -> None:
        self.ip("link delete eth0")


def _port(address: IPv4Interface) -> str:
    return f"veth{address.ip.packed.hex()}"


def drop_traffic(namespace: Path, fault: str, peers: Sequence[str] = ("0.0.0.0/0",)) -> None:
    """Silently drop what `eth0` exchanges with these addresses or subnets."""
    listed = ", ".join(peers)
    rules = f"""
        table ip {fault} {{
            chain arriving {{
                type filter hook prerouting priority raw
                iifname eth0 ip saddr {{ {listed} }} drop
            }}
            chain leaving {{
                type filter hook postrouting priority raw
                oifname eth0 ip daddr {{ {listed} }} drop
            }}
        }}
    """
    _run_script(namespace, ("nft", "-f", "-"), rules)


def pass_traffic(namespace: Path, fault: str) -> None:
    """Undo every `drop_traffic` of that name, if there was any."""
    _run_script(namespace, ("nft", "-f", "-"), f"add table ip {fault}\ndelete table ip {fault}\n")
