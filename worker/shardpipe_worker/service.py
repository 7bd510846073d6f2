"""What the worker and gateway processes share: common flags, logging, signals and shutdown."""

import argparse
import asyncio
import contextlib
import logging
import os
import signal
import sys
import textwrap
from collections.abc import Callable, Coroutine

from shardpipe.api.control import KEY_VARIABLE, LOG_LEVEL_VARIABLE, LOG_LEVELS
from shardpipe.errors import InputError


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
    """Run `serve`, then exit. SIGTERM and SIGINT set its event, and it must then return soon."""
    _log_to_stderr(name, arguments.log_level)

    async def run() -> None:
        loop = asyncio.get_running_loop()
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        if arguments.exit_with_stdin:
            loop.add_reader(sys.stdin, os._exit, 0)  # It becomes readable when it closes.
        await serve(stop)
        # Shutting the interpreter down would wait for whatever a thread is loading or running.
        logging.shutdown()
        os._exit(0)

    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(run())


async def run_until_first_completes(*coroutines: Coroutine[None, None, object]) -> None:
    """Run coroutines until one ends, cancel the others, and raise its exception, if any."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    for task in done:
        task.result()


class _LineFormatter(logging.Formatter):
    """Escapes control characters and indents tracebacks, so no input can forge a log line."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname.lower()
        line = _escape(f"{self.formatTime(record)} {level} {self._name}: {record.getMessage()}")
        if not record.exc_info:
            return line
        trace = "\n".join(map(_escape, self.formatException(record.exc_info).split("\n")))
        return f"{line}\n{textwrap.indent(trace, '  ')}"


def _log_to_stderr(name: str, level: str) -> None:
    """Set up logging. Libraries never log below INFO: their debug output would drown ours."""
    handler = logging.StreamHandler()
    handler.setFormatter(_LineFormatter(name))
    requested_level = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(requested_level, logging.INFO), handlers=[handler])
    for package in ("shardpipe", "shardpipe_worker"):
        logging.getLogger(package).setLevel(requested_level)


def _escape(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
