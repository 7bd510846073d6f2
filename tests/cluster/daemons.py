"""Background processes that the kernel kills when this one ends, however it ends."""

import subprocess
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.cluster.linux import in_network

_CHECKOUT = Path(__file__).parents[2]


class Daemons:
    def __init__(self, logs: Path, environment: Mapping[str, str]) -> None:
        self._logs = logs
        self._environment = environment
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        # The death signal comes when the starting *thread* ends, so one lasting thread starts all.
        self._parent = ThreadPoolExecutor(1)

    def start(self, name: str, network: Path, *command: object) -> None:
        def spawn() -> subprocess.Popen[bytes]:
            with in_network(network), self._log(name).open("ab") as log:
                return subprocess.Popen(
                    ["setpriv", "--pdeathsig=KILL", *map(str, command)],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd=_CHECKOUT,
                    env=self._environment,
                    start_new_session=True,  # out of reach of a Ctrl-C in the person's shell
                )

        self._running[name] = self._parent.submit(spawn).result()

    def pid(self, name: str) -> int | None:
        return self._running[name].pid if name in self._running else None

    def kill(self, name: str) -> None:
        if process := self._running.pop(name, None):
            process.kill()
            process.wait()

    def check(self) -> None:
        """Fail, with the end of its log, if a daemon has ended by itself."""
        for name, process in self._running.items():
            if process.poll() is not None:
                ending = self._log(name).read_text()[-3000:]
                raise AssertionError(f"{name} exited {process.returncode}:\n{ending}")

    def close(self) -> None:
        for name in reversed(list(self._running)):
            self.kill(name)
        self._parent.shutdown()

    def _log(self, name: str) -> Path:
        return self._logs / f"{name}.log"
