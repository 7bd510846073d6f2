"""One arena for the tensors of all pieces of split layers in a process.

A node runs dozens of them, one at a time. With an arena each, every one would keep its own peak.
"""

from functools import cache

import numpy as np
import onnxruntime as ort

_DEFAULT = -1
_NEGATION = (
    b"\x08\x08:&\n\x0b\n\x01x\x12\x01y\x22\x03Neg\x12\x01g"
    b"Z\x09\n\x01x\x12\x04\n\x02\x08\x01b\x09\n\x01y\x12\x04\n\x02\x08\x01B\x04\n\x00\x10\x11"
)
"""The ONNX model y = -x, spelt out because workers don't import onnx."""


class SharedArena:
    def __init__(self) -> None:
        memory = ort.OrtMemoryInfo(
            "Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT
        )
        ort.create_and_register_allocator(memory, ort.OrtArenaCfg(0, _DEFAULT, _DEFAULT, _DEFAULT))
        options = ort.SessionOptions()
        options.intra_op_num_threads = 1
        self.join(options)
        self._session = ort.InferenceSession(_NEGATION, options, providers=["CPUExecutionProvider"])

    def join(self, options: ort.SessionOptions) -> None:
        options.add_session_config_entry("session.use_env_allocators", "1")

    def shrink(self) -> None:
        """Give back what is unused. The runtime does that only at the end of a run."""
        options = ort.RunOptions()
        ask_to_shrink(options)
        self._session.run(None, {"x": np.zeros(1, np.float32)}, options)


@cache
def shared_arena() -> SharedArena:
    return SharedArena()


def ask_to_shrink(options: ort.RunOptions) -> None:
    options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
