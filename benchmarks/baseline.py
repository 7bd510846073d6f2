"""The whole model in plain ONNX Runtime, alone in its process, on a board like the others."""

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
    """It loads uncapped, and sleeps between rounds. Another `module` ends in `take_turns` too."""

    def __init__(
        self, site: "Rig", model: Path, inputs: "Arrays", cores: float, module: str = __name__
    ) -> None:
        self.board = site.switch.add_board("baseline", cores)
        address, file = site.switch.folder / "baseline", site.switch.folder / "inputs.npz"
        np.savez(file, allow_pickle=False, **inputs)
        self.board.hurry(True)
        self.board.start(module, model, file, address)
        with socket.socket(socket.AF_UNIX) as line:
            site.wait_until(lambda: line.connect_ex(str(address)) == 0, "the baseline to load")
            self._line = line.makefile("rw", buffering=1)
        self.board.hurry(False)

    def seconds_per_run(self, seconds: float) -> float:
        """The mean of as many runs as start within `seconds`."""
        print(seconds, file=self._line, flush=True)
        return float(self._line.readline())

    def close(self) -> None:
        self._line.close()


def _main(model: str, file: str, address: str) -> None:
    options = ort.SessionOptions()
    # All else is the default: every optimisation, packed weights, the arena and memory patterns.
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    inputs = dict(np.load(file))
    take_turns(lambda: session.run(None, inputs), address)


def take_turns(run: Callable[[], object], address: str, requests: int = 1) -> None:
    """Time `run`, which answers that many requests, whenever the `Baseline` asks."""
    for _ in range(2):  # The second run is the first with the memory pattern.
        run()
    with socket.create_server(address, family=socket.AF_UNIX) as server:
        line = server.accept()[0].makefile("rw")
    while request := line.readline():
        runs, start = 0, time.perf_counter()
        while (seconds := time.perf_counter() - start) < float(request) or not runs:
            run()
            runs += requests
        print(seconds / runs, file=line, flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
