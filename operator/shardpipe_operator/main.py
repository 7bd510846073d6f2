"""The entry point of `shardpipe operator`."""

import argparse
import json
import logging
import os
import socket
from collections.abc import Callable

import kopf
import msgspec

from shardpipe.api.control import LOG_LEVELS
from shardpipe.errors import InputError
from shardpipe.units import parse_bytes, parse_cores
from shardpipe_operator.handlers import KopfHandlers, kopf_settings
from shardpipe_operator.names import Object
from shardpipe_operator.settings import Settings


def main(argv: list[str]) -> None:
    options = vars(_parser().parse_args(argv))
    health_port = options.pop("health_port")
    settings = msgspec.convert(options, Settings)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for verbose_logger in ("kopf.objects", "aiohttp.access"):
        logging.getLogger(verbose_logger).setLevel(logging.WARNING)
    logging.getLogger("urllib3").setLevel(logging.ERROR)
    # Without POD_ID, kopf looks up the user name, and the pod's user has none.
    os.environ.setdefault("POD_ID", socket.gethostname())
    kopf.run(
        registry=KopfHandlers(settings).registry(),
        settings=kopf_settings(),
        standalone=True,
        clusterwide=True,
        liveness_endpoint=f"http://0.0.0.0:{health_port}/healthz" if health_port else None,
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shardpipe operator",
        description="Serve the InferencePipelines of a cluster. The Helm chart runs this.",
        epilog="Examples:\n  shardpipe operator --namespace shardpipe --image shardpipe:0.1.0",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("--image", help=f"of workers and gateways (default {Settings.image})")
    add("--image-pull-policy", choices=("Always", "IfNotPresent", "Never"))
    add("--image-pull-secret", dest="image_pull_secrets", action="append", metavar="NAME")
    add("--namespace", help="the operator's own, which NetworkPolicies admit to control ports")
    add(
        "--worker-env",
        action="append",
        type=_argument_type(_env_entry),
        metavar="JSON",
        help='an entry of the workers\' env, such as {"name": "HF_ENDPOINT", "value": "..."}',
    )
    add("--cache-host-path", metavar="DIR", help="keep models here, rather than in an emptyDir")
    for flag, purpose in (
        ("agent-reserve", "to leave to the system when sizing a worker"),
        ("server-reserve", "the same, on a control-plane node"),
        ("gateway-memory", "that each gateway requests"),
    ):
        dest = f"{flag.replace('-', '_')}_bytes"
        add(f"--{flag}", dest=dest, type=_argument_type(parse_bytes), metavar="SIZE", help=purpose)
    add(
        "--gateway-cpu",
        dest="gateway_millicores",
        type=_argument_type(lambda text: round(parse_cores(text) * 1000)),
        metavar="CORES",
        help="that each gateway requests",
    )
    add("--service-type", choices=("ClusterIP", "NodePort", "LoadBalancer"))
    add("--pod-log-level", choices=LOG_LEVELS, help="of workers and gateways")
    add("--health-port", type=int, default=None, metavar="PORT", help="serve /healthz here")
    return parser


def _argument_type(parse: Callable[[str], object]) -> Callable[[str], object]:
    def checked(text: str) -> object:
        try:
            return parse(text)
        except (InputError, ValueError) as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return checked


def _env_entry(text: str) -> Object:
    variable = json.loads(text)
    if not isinstance(variable, dict) or "name" not in variable:
        raise InputError(f"{text} is not a JSON object with a name.")
    return variable
