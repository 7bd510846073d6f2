"""What serving itself costs: 600 KB through four empty stages, here and in Ray Serve."""

import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from pathlib import Path

import numpy as np
import psutil
import urllib3

from benchmarks import zoo
from benchmarks.results import Overhead, Results
from benchmarks.rig import Hardware, rig
from benchmarks.rounds import Effort
from benchmarks.workload import cases_for
from shardpipe.api.spec import PipelineSpec
from shardpipe.arrays import Arrays
from shardpipe.errors import UnavailableError
from shardpipe.spec.validation import parse_spec
from shardpipe.verify.load_generator import (
    Case,
    Infer,
    Percentiles,
    Response,
    Tally,
    latencies,
    run_round,
)
from tests.cluster.daemons import Daemons
from tests.cluster.linux import in_network
from tests.cluster.network import Network
from tests.support.hub import cache_root

_HERE = Path(__file__).parent
_STAGES = 4
_RAY_START_SECONDS = 300
_WARM_UP_SECONDS = 1.0


class _Server:
    def __init__(self, infer: Infer, network: Network, roots: Sequence[psutil.Process]) -> None:
        self._infer = infer
        self._network = network
        self._roots = roots
        self.answers: list[Response] = []

    def run(self, cases: Sequence[Case], seconds: float) -> list[Response]:
        with in_network(self._network.path):
            return run_round(self._infer, cases, 1, seconds)

    def figures(self) -> Overhead:
        """Memory is the proportional set size, so that shared pages count once."""
        sizes = []
        for root in self._roots:
            for process in (root, *root.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    sizes.append(process.memory_full_info().pss)
        latency = Percentiles.of(latencies(self.answers))
        return Overhead(latency, sum(sizes), len(sizes), Tally.of(self.answers))


def overhead(effort: Effort, *, with_ray: bool) -> Results:
    """Measure without CPU caps or link shaping, since Ray uses loopback. Ray does not encrypt."""
    python = _ray_python() if with_ray else None
    with rig(Hardware([None] * _STAGES, None, "512Mi")) as testbed, _ray(python) as ray:
        plan = testbed.serve(_empty_stages(), uncapped=True)
        assert len(plan.stages) == len(plan.nodes) == _STAGES
        cases = cases_for("empty", plan, 2)
        processes = [board.process for board in (testbed.gateway, *testbed.boards.values())]
        servers = {"shardpipe": _Server(testbed.infer, testbed.gateway.network, processes), **ray}
        for server in servers.values():
            server.run(cases, min(effort.seconds, _WARM_UP_SECONDS))
        for _ in range(effort.rounds):
            for server in servers.values():
                server.answers += server.run(cases, effort.seconds)
        return Results(overhead={name: server.figures() for name, server in servers.items()})


def _empty_stages() -> PipelineSpec:
    """A spec of four empty steps. The planner would not split one model that does nothing."""
    model = {"uri": str(zoo.model("empty"))}
    steps = [
        {"name": f"stage{n}", "model": model, "inputs": {"x": f"stage{n - 1}.y"} if n else {}}
        for n in range(_STAGES)
    ]
    return parse_spec({"steps": steps, "splits": ["pipeline"]})


def _ray_python() -> Path:
    """The Python of Ray's own environment, made on first use: Ray is large and has many pins."""
    folder, wanted = cache_root() / "ray", _HERE / "ray-requirements.txt"
    python, installed = folder / "bin" / "python", folder / wanted.name
    if not installed.exists() or installed.read_text() != wanted.read_text():
        print(f"Installing Ray Serve in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, symlinks=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", wanted], check=True)
        installed.write_text(wanted.read_text())
    return python


@contextmanager
def _ray(python: Path | None) -> Iterator[dict[str, _Server]]:
    """Run Ray Serve with only loopback, in a PID namespace so that no process outlives it."""
    if python is None:
        yield {}
        return
    environment = {**os.environ, "RAY_USAGE_STATS_ENABLED": "0"}
    with (
        tempfile.TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True) as folder,
        closing(Network()) as network,
        closing(Daemons(Path(folder), environment)) as daemons,
        urllib3.HTTPConnectionPool("127.0.0.1", 8000, retries=False) as pool,
    ):
        isolated = ("unshare", "--pid", "--fork", "--kill-child", "--mount-proc")
        daemons.start("ray", network.path, *isolated, python, "-P", _HERE / "ray_stages.py", folder)
        deadline = time.monotonic() + _RAY_START_SECONDS
        while not Path(folder, "ready").exists():
            daemons.check()
            if time.monotonic() > deadline:
                raise UnavailableError(f"Ray did not start:\n{Path(folder, 'ray.log').read_text()}")
            time.sleep(0.2)

        def infer(inputs: Arrays) -> Arrays:
            try:
                reply = pool.request("POST", "/", body=inputs["x"].tobytes())
            except urllib3.exceptions.HTTPError as error:
                raise UnavailableError(f"No answer from Ray Serve: {error}") from error
            if reply.status != HTTPStatus.OK:
                raise UnavailableError(f"Ray Serve answered {reply.status}.")
            return {"y": np.frombuffer(reply.data, np.float32).reshape(inputs["x"].shape)}

        yield {"Ray Serve": _Server(infer, network, psutil.Process(daemons.pid("ray")).children())}
