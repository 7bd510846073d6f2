"""The entry point of the `shardpipe` command: dispatches, and maps errors to exit codes."""

import importlib
import io
import os
import sys

from shardpipe.errors import InputError, ShardpipeError

SERVICES = {
    "worker": ("shardpipe_worker.node.main", "Run one node's shards: what a worker pod runs."),
    "gateway": ("shardpipe_worker.gateway.main", "Serve clients: what a gateway pod runs."),
    "operator": ("shardpipe_operator.main", "Run the Kubernetes operator."),
}
"""The module and help of each command in another package. These start without importing `cli`."""

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130


def main() -> None:
    # Telemetry is opt-in, since these are users' own machines. Child processes inherit this.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale.
    command, *arguments = sys.argv[1:] or ["--help"]
    try:
        if command in SERVICES:
            importlib.import_module(SERVICES[command][0]).main(arguments)
        else:
            from shardpipe.cli.app import make_app

            app = make_app({name: summary for name, (_, summary) in SERVICES.items()})
            try:
                app([command, *arguments], prog_name="shardpipe")
            finally:
                print(end="", flush=True)  # Flush now, while a write error can be reported.
    except ShardpipeError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT if isinstance(error, InputError) else _FAILED)
    except OSError as error:
        # For example, stdout is on a full disk. Dropping it stops Python from retrying at exit.
        print(f"error: {error}", file=sys.stderr)
        sys.stdout = None
        sys.exit(_FAILED)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


if __name__ == "__main__":
    main()
