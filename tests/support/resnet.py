"""The ResNet-50 example, built once into the tests' cache."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.hub import cache_root, hub_file

EXAMPLE = Path(__file__).parents[2] / "examples" / "resnet50"


def resnet_example() -> Path:
    """A folder with pipeline.yaml, and resnet50.onnx, labels.txt and coffee.jpg in build/."""
    script, pipeline = EXAMPLE / "build.py", EXAMPLE / "pipeline.yaml"
    version = hashlib.sha256(script.read_bytes() + pipeline.read_bytes()).hexdigest()[:12]
    folder = cache_root() / f"resnet50-{version}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / pipeline.name).exists():
            hub_file("microsoft/resnet-50", "config.json")
            checkpoint = hub_file("microsoft/resnet-50", "model.safetensors").parent
            options = ["--out", folder / "build", "--checkpoint", checkpoint]
            subprocess.run([sys.executable, script, *options], check=True)
            shutil.copy(pipeline, folder)
    return folder
