"""The baseline: the unsplit model in plain ONNX Runtime, in its own process on its own board."""

import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import onnxruntime as ort

if TYPE_CHECKING:
    from benchmarks.rig import Rig
    from shardpipe.arrays import Arrays


class Baseline:
    """The baseline process. It loads without a CPU cap, and sleeps between rounds.

    `module` names another baseline program, which must also call `serve_timings`.
    """

    def __init__(
        self, testbed: "Rig", model: Path, inputs: "Arrays", cores: float, module: str = __name__
    ) -> None:
        self.board = testbed.switch.add_board("baseline", cores)
        address, file = testbed.switch.folder / "baseline", testbed.switch.folder / "inputs.npz"
        np.savez(file, allow_pickle=False, **inputs)
        self.board.lift_cap(True)
        self.board.start(module, model, file, address)
        with socket.socket(socket.AF_UNIX) as connection:
            testbed.wait_until(
                lambda: connection.connect_ex(str(address)) == 0, "the baseline to load"
            )
            self._connection = connection.makefile("rw", buffering=1)
        self.board.lift_cap(False)

    def seconds_per_run(self, seconds: float) -> float:
        """The mean duration of the runs that start within `seconds`."""
        print(seconds, file=self._connection, flush=True)
        return float(self._connection.readline())

    def close(self) -> None:
        self._connection.close()


def _main(model: str, file: str, address: str) -> None:
    options = ort.SessionOptions()
    # All else is the default: every optimisation, packed weights, the arena and memory patterns.
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    inputs = dict(np.load(file))
    serve_timings(lambda: session.run(None, inputs), address)


def serve_timings(run: Callable[[], object], address: str, requests: int = 1) -> None:
    """Time `run` whenever the `Baseline` asks. One call of `run` answers `requests` requests."""
    for _ in range(2):  # The second run is the first with the memory pattern.
        run()
    with socket.create_server(address, family=socket.AF_UNIX) as server:
        connection = server.accept()[0].makefile("rw")
    while request := connection.readline():
        runs, start = 0, time.perf_counter()
        while (seconds := time.perf_counter() - start) < float(request) or not runs:
            run()
            runs += requests
        print(seconds / runs, file=connection, flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
