import subprocess
import sys


def test_a_worker_imports_nothing_heavy_before_its_first_load():
    code = "import sys, shardpipe_worker.node.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "onnxruntime", "onnx"} & set(modules)
