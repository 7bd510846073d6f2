"""A pipeline on emulated boards: real workers, gateway and rollout controller."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import fmean

from msgspec.structs import replace

from benchmarks.boards import Board, Switch, switch
from shardpipe.api.control import HTTP_PORT, WORKER_PORT, Survey
from shardpipe.api.plan import Plan
from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.summary import PipelineSummary, StepSignature
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.rollout_controller import RolloutController, RolloutReport
from shardpipe.errors import UnavailableError
from shardpipe.models.cache import ModelCache
from shardpipe.protocol.client import InferenceClient
from shardpipe.units import GIB
from shardpipe_worker.node.jobs.messages import FetchSteps, ProfileSteps
from shardpipe_worker.node.jobs.runner import run_job
from tests.cluster.linux import in_network
from tests.support.hub import cache_root

_NAME = "bench"
_STEP_SECONDS = 0.1
_TIMEOUT_SECONDS = 600
_LOG_CHARACTERS = 2000
_PROFILE_BYTES = 2 * GIB
_IDLE_CORES = 0.05
_IDLE_SECONDS = 0.5


def shared_cache() -> Path:
    """Models, shards and profiles, kept from run to run."""
    return cache_root() / "bench"


def forget_speeds() -> None:
    """Make the next boards measure their speed again: the host's speed varies over minutes."""
    for file in ModelCache(shared_cache()).measurements.glob("speed-*"):
        file.unlink(missing_ok=True)


@dataclass(frozen=True)
class Hardware:
    cores: Sequence[float | None]
    """Each board's CPU cap. None for no cap."""
    bytes_per_second: float | None
    memory: str
    cache: Callable[[str], Path] = field(default=lambda _: shared_cache())
    """Gives the model cache of each node."""


class Rig:
    """The boards, with a thread that steps the rollout controller. Made by `rig`."""

    def __init__(self, lan: Switch, hardware: Hardware, clock: Callable[[], float]) -> None:
        self.switch = lan
        self.gateway = lan.add_board("gateway")
        self.boards = {
            f"node-{index}": lan.add_board(f"node-{index}", cores)
            for index, cores in enumerate(hardware.cores)
        }
        self.client = InferenceClient(f"127.0.0.1:{HTTP_PORT}")
        self.infer = partial(self.client.infer, _NAME)
        self._hardware = hardware
        self._control = str(lan.folder / "control")
        self._rollout_controller = RolloutController(lan.key, clock=clock)
        self._ports = dict.fromkeys(self.boards, WORKER_PORT)
        self._addresses: dict[str, str] = {}
        self._desired: tuple[PipelineSpec, Sequence[str]] | None = None
        self._report: RolloutReport | None = None
        self._profiled: list[tuple[Step, ...]] = []
        self._step_lock = threading.RLock()
        self._closing = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._controller_task = self._thread.submit(self._run_controller)

    def start(self, *, uncapped: bool) -> None:
        """Start the gateway and workers. With `uncapped`, imports run without the CPU caps."""
        self.gateway.start("shardpipe", "gateway", "--name", _NAME, "--control", self._control)
        self._lift_caps(uncapped)
        for node in self.boards:
            self.start_worker(node)
        self.wait_until(lambda: len(self._addresses) == len(self.boards), "the workers to listen")
        self._lift_caps(False)

    def start_worker(self, node: str) -> None:
        with self._step_lock:
            # A new address each time, as a new pod would have.
            self._ports[node] += 2
            self.boards[node].start(
                *("shardpipe", "worker", "--node", node, "--listen", self._address(node)),
                *("--memory", self._hardware.memory, "--threads", 1),
                *("--cache", self._hardware.cache(node)),
            )

    def kill_worker(self, node: str) -> None:
        with self._step_lock:
            self.boards[node].kill()
            self._addresses.pop(node, None)

    def serve(self, spec: PipelineSpec, nodes: int | None = None, *, uncapped: bool) -> Plan:
        """Serve from the first `nodes` boards, or all. The controller then keeps running.

        Nodes and links are always measured under the caps. With `uncapped`, the caps are lifted
        to profile the model and load its shards, and this returns once the workers are idle.
        """
        if uncapped and spec.all_steps not in self._profiled:
            asyncio.run(_profile(spec, self._hardware.cache(next(iter(self.boards)))))
            self._profiled.append(spec.all_steps)
        with self._step_lock:
            earlier = self._generation()
            # A controller that knew the last plan would keep as much of it as it could.
            self._rollout_controller = RolloutController(
                self.switch.key, clock=self._rollout_controller.clock
            )
            self._desired, self._report = (spec, list(self.boards)[:nodes]), None

        def is_served() -> bool:
            report = self._report
            if report and report.failure:
                raise UnavailableError(f"{report.failure.message}\n{self._diagnostics()}")
            if report and report.left_out:
                raise UnavailableError(f"Nodes were lost without a fault.\n{self._diagnostics()}")
            self._lift_caps(uncapped and self._generation() > earlier)
            return bool(report and report.current and report.settled)

        self.wait_until(is_served, "the pipeline to be served")
        if uncapped and not spec.sources:
            self.wait_until(self._are_idle, "the workers to be idle")
        self._lift_caps(False)
        return self.client.plan()

    def serve_plan(self, make: Callable[[PipelineSpec, Survey], Plan]) -> Plan:
        """Stop the rollout controller, and serve the spec with the plan that `make` returns."""
        with self._step_lock:
            assert self._report
            served, self._desired = self._report.rollout, None
        assert served
        plan, gateway = (
            make(served.spec, served.survey),
            GatewayClient(self._control, self.switch.key),
        )
        self._lift_caps(True)
        gateway.roll_out(replace(served, generation=gateway.state().received + 1, plan=plan))
        self.wait_until(lambda: gateway.state().plan_id == plan.id, "the plan to be served")
        self.wait_until(self._are_idle, "the workers to be idle")
        self._lift_caps(False)
        return plan

    def alone_seconds(self) -> float:
        """The predicted time of the whole model, prepacked, on one node of the mean speed."""
        assert self._report
        assert self._report.rollout
        survey = self._report.rollout.survey
        layers = (layer for step in survey.summary.steps for layer in step.layers)
        seconds = sum((layer.packed or layer.mapped).seconds for layer in layers)
        return seconds * survey.summary.speed / fmean(node.speed for node in survey.cluster.nodes)

    def in_use(self) -> set[str]:
        """The nodes of the plan that the gateway serves, which may be a fallback."""
        try:
            return {node.name for node in self.client.plan().nodes}
        except UnavailableError:
            return set()

    def is_settled(self) -> bool:
        return bool(self._report and self._report.settled)

    def within(self, seconds: float, condition: Callable[[], object]) -> bool:
        deadline = time.monotonic() + seconds
        while not condition():
            if self._controller_task.done():
                self._controller_task.result()
            self.switch.daemons.check()
            if time.monotonic() > deadline:
                return False
            time.sleep(_STEP_SECONDS / 2)
        return True

    def wait_until(
        self, condition: Callable[[], object], what: str, seconds: float = _TIMEOUT_SECONDS
    ) -> None:
        if not self.within(seconds, condition):
            raise UnavailableError(f"Waited {seconds} s for {what}.\n{self._diagnostics()}")

    def close(self) -> None:
        self._closing.set()
        self._thread.shutdown()

    def _run_controller(self) -> None:
        while not self._closing.wait(_STEP_SECONDS):
            with self._step_lock:
                for node, board in self.boards.items():
                    starting = board.running and node not in self._addresses
                    if starting and board.listens_on(self._ports[node]):
                        self._addresses[node] = self._address(node)
                if self._desired:
                    spec, nodes = self._desired
                    workers = {n: self._addresses[n] for n in nodes if n in self._addresses}
                    self._report = self._rollout_controller.step(spec, workers, [self._control])

    def _diagnostics(self) -> str:
        states = self._report and (self._report.gateways, self._report.left_out)
        logs = sorted(self.switch.folder.glob("*.log"))
        return "\n".join([str(states), *(log.read_text()[-_LOG_CHARACTERS:] for log in logs)])

    def _address(self, node: str) -> str:
        return f"tcp://{self.boards[node].ip}:{self._ports[node]}"

    def _generation(self) -> int:
        state = self._report and self._report.gateways[self._control]
        return state.received if state else 0

    def _lift_caps(self, lifted: bool) -> None:
        for board in self.boards.values():
            board.lift_cap(lifted)

    def _are_idle(self) -> bool:
        """Whether all workers are idle. They build fallback shards in child processes."""
        boards: list[Board] = list(self.boards.values())
        before = [board.cpu_seconds() for board in boards]
        time.sleep(_IDLE_SECONDS)
        return all(
            board.cpu_seconds() - seconds <= _IDLE_CORES * _IDLE_SECONDS
            and not board.process.children()
            for board, seconds in zip(boards, before, strict=True)
        )


async def _profile(spec: PipelineSpec, cache: Path) -> None:
    """Profile the model uncapped. A profile records its node's speed, and plans scale by that."""
    signatures = await run_job(FetchSteps(spec), dict[str, StepSignature], cache)
    await run_job(ProfileSteps(spec, signatures, _PROFILE_BYTES, 1), PipelineSummary, cache)


@contextmanager
def rig(
    hardware: Hardware, *, uncapped: bool = True, clock: Callable[[], float] = time.monotonic
) -> Iterator[Rig]:
    """Start a rig. In the block, this thread and its new threads are on the gateway's board."""
    with switch(hardware.bytes_per_second) as lan:
        testbed = Rig(lan, hardware, clock)
        try:
            with in_network(testbed.gateway.network.path), testbed.client:
                testbed.start(uncapped=uncapped)
                yield testbed
        finally:
            testbed.close()
