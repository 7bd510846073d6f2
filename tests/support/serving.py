"""The `shardpipe` command as a user runs it, with ways to load it, watch it and break it."""

import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import urllib3
from prometheus_client.parser import text_string_to_metric_families

from shardpipe.protocol.client import InferenceClient
from tests.support.traffic import Traffic

SHARDPIPE = (sys.executable, "-m", "shardpipe")


def shardpipe(*arguments, **options):
    command = [*SHARDPIPE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=500, **options)


class ServedPipeline:
    def __init__(self, process, stderr):
        self.process = process
        self._stderr = stderr
        self.stdout = ""

    def wait_until_ready(self):
        for line in self.process.stdout:
            self.stdout += line
            if match := re.match(r"Serving (\S+) at http://(\S+) and, over gRPC, (\S+)", line):
                self.name, self.http, self.grpc = match.groups()
                self.client = InferenceClient(self.http)
                return self
        raise AssertionError(f"Exit code {self.process.wait()}:\n{self.stderr}")

    @property
    def stderr(self):
        return self._stderr.read_text()

    def infer(self, inputs):
        return self.client.infer(self.name, inputs)

    def traffic(self, model, requests, clients=4):
        return Traffic(self.infer, [model], requests, clients)

    def metrics(self):
        """The gateway's metrics by name. Of a metric with labels, only the last sample is kept."""
        text = urllib3.request("GET", f"http://{self.http}/metrics").data.decode()
        families = text_string_to_metric_families(text)
        return {sample.name: sample.value for family in families for sample in family.samples}

    def nodes(self):
        return [node.name for node in self.client.plan().nodes]

    def children(self):
        """The live workers by node, and the gateway."""
        found = {}
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                words = child.cmdline()
                if "--node" in words:
                    found[words[words.index("--node") + 1]] = child
                elif "gateway" in words:
                    found["gateway"] = child
        return found


@contextmanager
def launched(target, *options, command=SHARDPIPE, **popen):
    arguments = map(str, ("run", target, "--http-port=0", "--grpc-port=0", *options))
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            [*command, *arguments], stdout=subprocess.PIPE, stderr=log, text=True, **popen
        )
        served = ServedPipeline(process, Path(log.name))
        try:
            yield served
        finally:
            process.terminate()
            try:
                process.communicate(timeout=60)
            finally:
                process.kill()
                print(served.stderr, file=sys.stderr)


@contextmanager
def serving(target, *options, **keywords):
    with launched(target, *options, **keywords) as served:
        yield served.wait_until_ready()


class PeakMemory:
    """Samples the peak resident memory of the launcher, and of each child with its own jobs."""

    def __init__(self, served):
        self._served = served
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self.peaks = {}

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _watch(self):
        families, listed_at = {}, 0
        while not self._stop.wait(0.002):
            if time.monotonic() - listed_at > 0.05:
                families, listed_at = self._families(), time.monotonic()
            for name, pids in families.items():
                figures = [_resident_and_peak(pid) for pid in pids]
                peak = max(sum(now for now, _ in figures), *(peak for _, peak in figures))
                self.peaks[name] = max(peak, self.peaks.get(name, 0))

    def _families(self):
        families = {"launcher": [self._served.process.pid]}
        with suppress(psutil.Error):
            for name, child in self._served.children().items():
                # Between fork and exec a child shows its parent's pages, which are not its own.
                jobs = [job for job in child.children() if job.cmdline() != child.cmdline()]
                families[name] = [child.pid, *(job.pid for job in jobs)]
        return families


def _resident_and_peak(pid):
    with suppress(OSError, KeyError):
        sizes = dict(re.findall(r"(Vm\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
        return int(sizes["VmRSS"]) * 1024, int(sizes["VmHWM"]) * 1024
    return 0, 0
