"""The image, built by buildah on a stand-in for its base, since no registry may be in reach."""

import shutil
import ssl
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.cluster.cache import cached
from tests.install.commands import CHECKOUT, output_of

DEBOOTSTRAP = (
    "debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm"
)
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


@dataclass(frozen=True)
class Buildah:
    storage: Path

    def command(self, *args):
        places = (f"--root={self.storage}/root", f"--runroot={self.storage}/run")
        return ("buildah", *places, "--storage-driver=overlay", *args)

    def __call__(self, *args):
        # In its own mount namespace, so that no mount is left behind.
        return output_of("unshare", "--mount", *self.command(*args))


def make_base(folder):
    root = folder / "root"
    output_of(*DEBOOTSTRAP.split(), root)
    for unwanted in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"):
        shutil.rmtree(root / unwanted)
    (root / "etc/pip.conf").write_text(f"[global]\ncert = {CERTIFICATES}\n")
    (folder / "Dockerfile").write_text("FROM scratch\nCOPY root /\n")


@pytest.fixture(scope="session")
def buildah():
    return Buildah(cached("images", DEBOOTSTRAP.encode(), lambda folder: None))


@pytest.fixture(scope="session")
def image(buildah):
    """The image's ID. Its layers are cached, so a second build takes seconds."""
    if "localhost/stand-in" not in buildah("images", "--format={{.Name}}").split():
        buildah("build", "--tag=stand-in", cached("debian", DEBOOTSTRAP.encode(), make_base))
    # Mounted while pip runs, in case this machine's network has its own certificate authority.
    authorities = ssl.get_default_verify_paths().cafile or CERTIFICATES
    printed = buildah(
        *("build", "--layers", "--isolation=chroot", "--pull-never"),
        *("--build-arg=BASE=localhost/stand-in", f"--volume={authorities}:{CERTIFICATES}:ro"),
        CHECKOUT,
    )
    return printed.splitlines()[-1]
