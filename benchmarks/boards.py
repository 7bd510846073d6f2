"""Emulated boards on an emulated switch, from which there is no route out."""

import os
import secrets
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from ipaddress import IPv4Interface, IPv4Network
from pathlib import Path

import psutil

from benchmarks.cgroup import CpuCgroup
from shardpipe.api.control import KEY_VARIABLE
from tests.cluster.daemons import Daemons
from tests.cluster.network import Network, drop_traffic, pass_traffic

_SUBNET = IPv4Network("10.77.0.0/24")
_FAULT = "cut"


class Switch:
    """The bridge, key and process table that a set of boards shares. Made by `switch`."""

    def __init__(self, stack: ExitStack, bytes_per_second: float | None) -> None:
        self.key = secrets.token_hex(32)
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shardpipe-")))
        self.daemons = Daemons(self.folder, {**os.environ, KEY_VARIABLE: self.key})
        stack.callback(self.daemons.close)
        self._stack = stack
        self._bytes_per_second = bytes_per_second
        self._addresses = (IPv4Interface((host, _SUBNET.prefixlen)) for host in _SUBNET.hosts())
        self._network = stack.enter_context(closing(Network()))
        self._network.add_bridge(next(self._addresses))

    def add_board(self, name: str, cores: float | None = None) -> "Board":
        network, address = self._stack.enter_context(closing(Network())), next(self._addresses)
        network.plug_into(self._network.path, address)
        if self._bytes_per_second:
            network.shape(self._network.path, address, self._bytes_per_second)
        cgroup = self._stack.enter_context(closing(CpuCgroup())) if cores else None
        board = Board(name, str(address.ip), network, self.daemons, cgroup)
        self._stack.callback(board.kill)
        board.set_cores(cores)
        return board


@contextmanager
def switch(bytes_per_second: float | None) -> Iterator[Switch]:
    """A switch whose links have this speed in each direction. None leaves them unshaped."""
    with ExitStack() as stack:
        yield Switch(stack, bytes_per_second)


class Board:
    """A network namespace, a share of a core, and the one process that runs in them."""

    def __init__(
        self, name: str, ip: str, network: Network, daemons: Daemons, cgroup: CpuCgroup | None
    ) -> None:
        self.name = name
        self.ip = ip
        self.network = network
        self.cores: float | None = None
        self._daemons = daemons
        self._cgroup = cgroup

    def start(self, module: str, *arguments: object) -> None:
        self._daemons.start(self.name, self.network.path, sys.executable, "-m", module, *arguments)
        if self._cgroup:
            self._cgroup.add(self.process.pid)

    @property
    def running(self) -> bool:
        return self._daemons.pid(self.name) is not None

    @property
    def process(self) -> psutil.Process:
        assert self.running, f"Nothing runs on {self.name}."
        return psutil.Process(self._daemons.pid(self.name))

    def cpu_seconds(self) -> float:
        """The CPU time of the board's process and of its children, running or ended."""
        total = 0.0
        for process in (self.process, *self.process.children()):
            with suppress(psutil.NoSuchProcess):
                times = process.cpu_times()
                total += times.user + times.system + times.children_user + times.children_system
        return total

    def set_cores(self, cores: float | None) -> None:
        self.cores = cores
        self.lift_cap(False)

    def lift_cap(self, lifted: bool) -> None:
        """Lift the CPU cap, for work that is not measured, or restore it."""
        if self._cgroup:
            self._cgroup.limit(None if lifted else self.cores)

    def listens_on(self, port: int) -> bool:
        sockets = Path(f"/proc/{self.process.pid}/net/tcp").read_text().splitlines()[1:]
        return any(
            local.endswith(f":{port:04X}") and state == "0A"
            for _, local, _, state, *_ in map(str.split, sockets)
        )

    def kill(self) -> None:
        self.lift_cap(True)  # Exiting takes CPU time, too.
        self._signal(signal.SIGKILL)
        self._daemons.kill(self.name)
        self.lift_cap(False)

    def freeze(self) -> None:
        self._signal(signal.SIGSTOP)

    def cut(self, peer: "Board | None" = None) -> None:
        """Silently drop the board's traffic with one peer, or with all."""
        drop_traffic(self.network.path, _FAULT, [peer.ip if peer else str(_SUBNET)])

    def heal(self) -> None:
        """Undo `freeze` and `cut`."""
        self._signal(signal.SIGCONT)
        pass_traffic(self.network.path, _FAULT)

    def _signal(self, number: int) -> None:
        if pid := self._daemons.pid(self.name):
            with suppress(ProcessLookupError):
                os.killpg(pid, number)
