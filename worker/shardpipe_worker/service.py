"""How the worker's and the gateway's processes start and end."""

import argparse
import asyncio
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine

from shardpipe.api.control import KEY_VARIABLE
from shardpipe.errors import InputError


def argument_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"shardpipe {command}",
        description=description,
        epilog=f"${KEY_VARIABLE} must hold the pipeline's key. "
        "`shardpipe run` and the operator start this command for you.",
    )
    parser.add_argument(
        "--log-level",
        choices=["debug", "info", "warning", "error"],
        default="info",
        help="default: %(default)s",
    )
    parser.add_argument(
        "--exit-with-stdin",
        action="store_true",
        help="end when standard input closes, as it does when the parent process dies",
    )
    return parser


def pipeline_key() -> str:
    key = os.environ.get(KEY_VARIABLE)
    if not key:
        raise InputError(
            f"Set ${KEY_VARIABLE} to a long random string, the same for a pipeline's workers "
            "and gateways."
        )
    return key


def run_service(
    name: str,
    arguments: argparse.Namespace,
    serve: Callable[[asyncio.Event], Coroutine[None, None, None]],
) -> None:
    """Run `serve`, which is to return soon after its event is set."""
    logging.basicConfig(
        level=arguments.log_level.upper(), format=f"%(asctime)s {name}: %(message)s"
    )

    async def run() -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        if arguments.exit_with_stdin:
            loop.add_reader(sys.stdin, os._exit, 0)
        await serve(stop)
        # Shutting the interpreter down would wait for whatever a thread is loading or running.
        logging.shutdown()
        os._exit(0)

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(run())


async def until_one_ends(*jobs: Coroutine[None, None, object]) -> None:
    """Then cancel the others. If it failed, so does this."""
    tasks = [asyncio.create_task(job) for job in jobs]
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    for task in done:
        task.result()
