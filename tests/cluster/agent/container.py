"""A container's life: start, probe, kill for memory, restart with back-off, and stop."""

import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tests.cluster.agent.api import ApiError, Object, now
from tests.cluster.agent.environment import NotStartableError, quantity
from tests.cluster.agent.probes import verdicts
from tests.cluster.agent.process import Process, Sandbox

# As in the kubelet, the first restart is immediate, and ten minutes of running reset the backoff.
_BACK_OFF_SECONDS = (0, 10, 20, 40, 80, 160, 300)
_FORGIVEN_SECONDS = 600
_MEMORY_PERIOD_SECONDS = 0.25


def in_background(function: Callable[..., object], *args: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=args, daemon=True)
    thread.start()
    return thread


class Container:
    def __init__(
        self, spec: Object, policy: str, earlier: Object | None, changed: Callable[[], None]
    ) -> None:
        """`earlier` is the status from before the node rebooted, if it did."""
        self._spec = spec
        self._policy = policy
        self._changed = changed
        self._stopping = threading.Event()
        self._starting = threading.Lock()
        self._process: Process | None = None
        self._out_of_memory = False
        self.status: Object = {
            "name": spec["name"],
            "image": spec["image"],
            "imageID": "",
            "ready": False,
            "started": False,
            "restartCount": 0,
            "state": {"waiting": {"reason": "ContainerCreating"}},
            "lastState": {},
        }
        if earlier:
            self.status |= {key: earlier[key] for key in ("restartCount", "state", "lastState")}
        if running := self.status["state"].get("running"):
            lost = running | {"exitCode": 255, "reason": "Unknown", "finishedAt": now()}
            self.status["state"] = {"terminated": lost}

    @property
    def exit_code(self) -> int | None:
        """The exit code, or None until the container has ended and will not restart."""
        code = self.status["state"].get("terminated", {}).get("exitCode")
        restarts = self._policy == "Always" or (self._policy == "OnFailure" and code != 0)
        return None if restarts and not self._stopping.is_set() else code

    def run(self, sandbox: Sandbox, logs: Path) -> None:
        """Return when the container has ended for good, or was stopped."""
        failures = 0
        while self.exit_code is None and not self._stopping.is_set():
            if "terminated" in self.status["state"]:
                pause_seconds = _BACK_OFF_SECONDS[min(failures, len(_BACK_OFF_SECONDS) - 1)]
                failures += 1
                self.status = self.status | {"lastState": self.status["state"]}
                self._wait("CrashLoopBackOff", f"back-off {pause_seconds}s", pause_seconds)
            began = time.monotonic()
            try:
                self._run_once(sandbox, logs / self._spec["name"])
            except (NotStartableError, ApiError) as error:
                self._wait("CreateContainerConfigError", str(error), 2)
            if time.monotonic() - began > _FORGIVEN_SECONDS:
                failures = 0

    def stop(self, grace_seconds: float) -> None:
        with self._starting:
            self._stopping.set()
        if self._process:
            in_background(self._terminate, self._process, grace_seconds)

    def _report(self, **fields: object) -> None:
        self.status = self.status | fields
        self._changed()

    def _wait(self, reason: str, message: str, seconds: float) -> None:
        if seconds:
            self._report(state={"waiting": {"reason": reason, "message": message}})
            self._stopping.wait(seconds)

    def _run_once(self, sandbox: Sandbox, logs: Path) -> None:
        count = self.status["restartCount"] + bool(self.status["lastState"])
        log = logs / f"{count}.log"
        with self._starting:
            if self._stopping.is_set():
                return
            self._process = process = Process(sandbox, self._spec, log)
        began, ended = {"startedAt": now()}, threading.Event()
        self._out_of_memory = False
        self._report(state={"running": began}, restartCount=count)
        watchers = [
            in_background(self._probe, sandbox.pod, process, ended),
            in_background(self._limit_memory, process, ended),
        ]
        code = process.child.wait()
        ended.set()
        for watcher in watchers:
            watcher.join()
        ending = began | self._ending(code, process, log)
        self._report(state={"terminated": ending}, ready=False, started=False)

    def _ending(self, code: int, process: Process, log: Path) -> Object:
        message = process.termination_message()
        if code and not message and self._spec["terminationMessagePolicy"] != "File":
            message = log.read_text(errors="replace")[-2048:]
        return {
            # As with containerd, a signal shows only in the exit code.
            "exitCode": code if code >= 0 else 128 - code,
            "reason": "OOMKilled" if self._out_of_memory else "Error" if code else "Completed",
            "finishedAt": now(),
        } | ({"message": message} if message else {})

    def _probe(self, pod: Object, process: Process, ended: threading.Event) -> None:
        def results(kind: str) -> Iterator[bool]:
            if probe := self._spec.get(f"{kind}Probe"):
                return verdicts(probe, self._spec, pod["status"]["podIP"], process, ended)
            return iter([True])

        def kill_unless(healthy: bool) -> None:
            if not healthy:
                self._terminate(process, pod["spec"]["terminationGracePeriodSeconds"])

        started = next(results("startup"), False)
        kill_unless(started)
        if started:
            self._report(started=True)
            in_background(lambda: kill_unless(all(results("liveness"))))
            for ready in results("readiness"):
                self._report(ready=ready)

    def _limit_memory(self, process: Process, ended: threading.Event) -> None:
        limit = self._spec["resources"].get("limits", {}).get("memory")
        was_over = False
        while limit and not ended.wait(_MEMORY_PERIOD_SECONDS):
            is_over = process.resident_bytes() > quantity(limit)
            # Twice, since a child that has just been forked shows all its parent's pages.
            if is_over and was_over:
                self._out_of_memory = True
                process.child.kill()
            was_over = is_over

    def _terminate(self, process: Process, grace_seconds: float) -> None:
        deadline = threading.Timer(grace_seconds, process.child.kill)
        deadline.start()
        if process.child.returncode is None:
            match self._spec.get("lifecycle", {}).get("preStop"):
                case {"sleep": {"seconds": seconds}}:
                    time.sleep(min(seconds, grace_seconds))
                case {"exec": {"command": command}}:
                    process.execute(command, grace_seconds)
        process.child.terminate()
        process.child.wait()
        deadline.cancel()
