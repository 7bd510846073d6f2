"""How the worker's and the gateway's processes start and end."""

import argparse
import asyncio
import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine

from shardpipe.api.control import KEY_VARIABLE, LOG_LEVEL_VARIABLE, LOG_LEVELS
from shardpipe.errors import InputError
from shardpipe_worker.logs import log_to_stderr


def argument_parser(command: str, description: str, example: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"shardpipe {command}",
        description=description,
        epilog=f"${KEY_VARIABLE} must hold the pipeline's key.\n"
        "`shardpipe run` and the operator start this command for you.\n\n"
        f"Examples:\n  shardpipe {command} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--log-level",
        type=_log_level,
        default=os.environ.get(LOG_LEVEL_VARIABLE) or "info",
        metavar="LEVEL",
        help=f"{', '.join(LOG_LEVELS)} (default: ${LOG_LEVEL_VARIABLE}, or info)",
    )
    parser.add_argument(
        "--exit-with-stdin",
        action="store_true",
        help="end when standard input closes, as it does when the parent process dies",
    )
    return parser


def _log_level(text: str) -> str:
    if text.lower() not in LOG_LEVELS:
        raise InputError(f"{text!r} is not a log level. Give one of {', '.join(LOG_LEVELS)}.")
    return text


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
    log_to_stderr(name, arguments.log_level)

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
