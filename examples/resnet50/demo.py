"""Serve the example, show its plan, ask it about a photograph, and stop. Run build.py first."""

import re
import subprocess
import sys
from pathlib import Path

SHARDPIPE = [sys.executable, "-m", "shardpipe"]


def main(folder: Path) -> int:
    run = [*SHARDPIPE, "run", folder / "pipeline.yaml", "--http-port=0", "--grpc-port=0"]
    with subprocess.Popen(run, stdout=subprocess.PIPE, text=True) as server:
        try:
            for line in server.stdout:
                print(line, end="", flush=True)
                if url := re.search(r"http://\S+", line):
                    photo = folder / "build" / "coffee.jpg"
                    print(f"\n$ shardpipe infer {photo.name}", flush=True)
                    return subprocess.call([*SHARDPIPE, "infer", photo, "--url", url[0]])
        finally:
            server.terminate()
    return server.returncode or 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent))
