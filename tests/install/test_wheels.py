"""A Pi must be able to install every locked dependency without a compiler."""

import re
import sys

import pytest

from tests.cluster.cache import cached
from tests.install.commands import CHECKOUT, output_of

LOCK = CHECKOUT / "requirements/runtime.lock"
GLIBC_MINOR = 36  # Debian 12: the image's base, and the older of the current Raspberry Pi OSes


@pytest.mark.download
def test_every_runtime_dependency_has_an_aarch64_wheel():
    platforms = [
        "--platform=manylinux2014_aarch64",
        *(f"--platform=manylinux_2_{minor}_aarch64" for minor in range(17, GLIBC_MINOR + 1)),
    ]
    download = (sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:")

    def fetch(folder):
        output_of(*download, *platforms, "--require-hashes", "-r", LOCK, "--dest", folder)
        for wheel in folder.iterdir():
            wheel.write_bytes(b"")  # only the names are worth keeping

    recipe = LOCK.read_bytes() + repr((platforms, sys.version_info[:2])).encode()
    wheels = [wheel.name.lower() for wheel in cached("aarch64", recipe, fetch).iterdir()]

    unconditional = re.findall(r"^(\S+)==(\S+) \\$", LOCK.read_text(), re.MULTILINE)
    wanted = {(name.replace("-", "_"), version) for name, version in unconditional}
    assert "onnxruntime" in dict(wanted)
    assert wanted <= {tuple(wheel.split("-")[:2]) for wheel in wheels}
    assert all("aarch64" in wheel or wheel.endswith("-any.whl") for wheel in wheels)
