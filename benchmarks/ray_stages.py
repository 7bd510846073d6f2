"""Four empty stages in Ray Serve, on port 8000. Runs in Ray's own environment."""

import signal
import sys
from pathlib import Path

import numpy as np
import ray
from ray import serve
from starlette.responses import Response

_QUIET = {"log_level": "ERROR", "enable_access_log": False}
_stage = serve.deployment(ray_actor_options={"num_cpus": 0}, logging_config=_QUIET)


@_stage
class Stage:
    async def __call__(self, tensor):
        return tensor


@_stage
class Ingress:
    """The ingress is also the first stage, which saves Ray a process and a hop."""

    def __init__(self, *later):
        self._later = later

    async def __call__(self, request):
        tensor = np.frombuffer(await request.body(), np.float32)
        for stage in self._later:
            # A response that is passed on unawaited goes straight to the next stage.
            tensor = stage.remote(tensor)
        return Response((await tensor).tobytes())


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    ray.init(include_dashboard=False, _node_ip_address="127.0.0.1", _temp_dir=str(folder))
    serve.start(logging_config=_QUIET)
    serve.run(Ingress.bind(*(Stage.options(name=f"stage{n}").bind() for n in (2, 3, 4))))
    (folder / "ready").touch()
    signal.pause()
