"""The k3s scripts, on a folder that looks like a freshly flashed Pi, with its commands faked."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest
import yaml

pytestmark = pytest.mark.needs("linux")

SCRIPTS = Path(__file__).parents[2] / "k3s"
CMDLINE = "console=tty1 root=PARTUUID=1234-02 rootwait"
FLAGS = "cgroup_memory=1 cgroup_enable=memory"
CONFIG = "etc/rancher/k3s/config.yaml.d/50-shardpipe.yaml"
IMAGE = "var/lib/rancher/k3s/agent/images/shardpipe.tar"
INSTALLER = """
echo "install $1" >> "$SHARDPIPE_ROOT/calls"
[ "$1" = server ] && unit=k3s || unit=k3s-agent
touch "$SHARDPIPE_ROOT/etc/systemd/system/$unit.service"
"""
COMMANDS = {
    "dpkg": "echo arm64",
    "df": "echo; echo card 30000 2000 28000",
    "getconf": "echo 4096",
    "timedatectl": "echo yes",
    "vcgencmd": "echo throttled=0x0",
    "curl": 'cat "$SHARDPIPE_ROOT/installer"',
    "systemctl": 'echo "$*" >> "$SHARDPIPE_ROOT/calls"',
    "ssh": '[ "$2" != down ] && sh -c "$3"',
    "sudo": 'shift; exec "$@"',
}


class Pi:
    def __init__(self, root):
        self.root = root
        for folder in ("etc/systemd/system", "var/lib"):
            (root / folder).mkdir(parents=True)
        self.write("boot/firmware/cmdline.txt", CMDLINE)
        self.write("etc/hostname", "pi-1\n")
        self.write("proc/meminfo", "MemTotal:  1892000 kB\n")
        self.write("sys/fs/cgroup/cgroup.controllers", "cpu io memory pids\n")
        self.write("installer", INSTALLER)
        self.write("calls", "")
        for name, script in COMMANDS.items():
            self.write(f"bin/{name}", f"#!/bin/sh\n{script}\n")

    def write(self, path, text):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(text)
        (self.root / path).chmod(0o755)

    def read(self, path):
        return (self.root / path).read_bytes().decode()

    def run(self, script, *args, stdin="", exits=0):
        path = f"{self.root}/bin:{os.environ['PATH']}"
        done = subprocess.run(
            [SCRIPTS / script, *args],
            env={"PATH": path, "SHARDPIPE_ROOT": str(self.root)},
            input=stdin,
            capture_output=True,
            text=True,
        )
        assert done.returncode == exits, done.stderr
        return done.stdout + done.stderr


@pytest.fixture
def pi(tmp_path):
    return Pi(tmp_path)


@pytest.fixture
def archive(tmp_path):
    with tarfile.open(tmp_path / "image.tar", "w") as image:
        image.addfile(tarfile.TarInfo("manifest.json"), io.BytesIO())
    return tmp_path / "image.tar"


def test_preflight_passes_a_suitable_board(pi):
    assert pi.run("preflight.sh", "server") == "pi-1 can be a k3s server.\n"


@pytest.mark.parametrize(
    ("path", "text", "advice"),
    [
        ("bin/dpkg", "#!/bin/sh\necho armhf", "Flash a 64-bit OS"),
        ("bin/df", "#!/bin/sh\necho; echo card 4000 3900 100", "100 MiB free"),
        ("proc/meminfo", "MemTotal: 931000 kB\n", "909 MiB of memory"),
        ("sys/fs/cgroup/cgroup.controllers", "cpu io\n", "enable-cgroups.sh"),
        ("etc/hostname", "raspberrypi\n", "hostnamectl"),
    ],
)
def test_nothing_is_installed_on_an_unsuitable_board(pi, path, text, advice):
    pi.write(path, text)

    assert advice in pi.run("install.sh", "server", exits=1)
    assert not (pi.root / CONFIG).exists()
    assert not pi.read("calls")


def test_preflight_only_warns_of_a_weak_power_supply(pi):
    pi.write("bin/vcgencmd", "#!/bin/sh\necho throttled=0x50005")

    assert "power supply" in pi.run("preflight.sh", "agent")


@pytest.mark.parametrize("folder", ["boot/firmware", "boot"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n", " cgroup_disable=memory\n", f"\n{FLAGS}\n"])
def test_the_cgroup_flags_end_up_once_on_the_first_line(pi, folder, ending):
    (pi.root / "boot/firmware/cmdline.txt").unlink()
    pi.write(f"{folder}/cmdline.txt", CMDLINE + ending)
    pi.write("sys/fs/cgroup/cgroup.controllers", "cpu io\n")

    for _ in range(2):
        assert "Reboot" in pi.run("enable-cgroups.sh")

    assert pi.read(f"{folder}/cmdline.txt") == f"{CMDLINE} {FLAGS}\n"
    assert pi.read(f"{folder}/cmdline.txt.original") == CMDLINE + ending


def test_a_working_memory_cgroup_is_left_alone(pi):
    pi.run("enable-cgroups.sh")

    assert pi.read("boot/firmware/cmdline.txt") == CMDLINE


def test_a_server_is_installed_once_and_outwaits_several_heartbeats(pi):
    for _ in range(2):
        pi.run("install.sh", "server")

    assert pi.read("calls") == "install server\nstart k3s\n"
    flags = dict(f.split("=") for f in yaml.safe_load(pi.read(CONFIG)).popitem()[1])
    kubelet = yaml.safe_load(
        pi.read("var/lib/rancher/k3s/agent/etc/kubelet.conf.d/50-shardpipe.conf")
    )
    heartbeat_seconds = kubelet["nodeLeaseDurationSeconds"] / 4
    assert int(flags["node-monitor-grace-period"].removesuffix("s")) >= 4 * heartbeat_seconds


def test_an_agent_keeps_its_token_private_and_restarts_only_on_a_change(pi):
    for server in ("pi-0", "pi-0", "pi-9"):
        pi.run("install.sh", "agent", server, stdin="K10ab::server:cd\n")

    assert pi.read("calls") == "install agent\nstart k3s-agent\nrestart k3s-agent\n"
    config = yaml.safe_load(pi.read(CONFIG))
    assert config == {"server": "https://pi-9:6443", "token": "K10ab::server:cd"}
    assert (pi.root / CONFIG).stat().st_mode & 0o777 == 0o600


def test_a_server_is_not_turned_into_an_agent(pi):
    pi.run("install.sh", "server")

    assert "k3s-uninstall.sh" in pi.run("install.sh", "agent", "pi-0", stdin="token", exits=2)


@pytest.mark.parametrize(
    ("args", "advice"),
    [((), "Usage"), (("agent", "pi-0"), "node-token"), (("agent", "https://pi-0"), "host name")],
)
def test_bad_arguments_are_explained(pi, args, advice):
    assert advice in pi.run("install.sh", *args, exits=2)


def test_an_image_is_copied_once(pi, archive):
    assert pi.run("load-image.sh", archive, "pi-1") == "pi-1 got the image.\n"
    assert pi.run("load-image.sh", archive, "pi-1") == "pi-1 has the image.\n"
    assert (pi.root / IMAGE).read_bytes() == archive.read_bytes()


def test_a_node_that_is_down_does_not_keep_the_image_from_the_others(pi, archive):
    assert "Could not copy to down." in pi.run("load-image.sh", archive, "down", "pi-1", exits=2)
    assert (pi.root / IMAGE).exists()


def test_a_file_that_is_no_image_is_refused(pi):
    assert "docker save" in pi.run("load-image.sh", pi.root / "installer", "pi-1", exits=2)
