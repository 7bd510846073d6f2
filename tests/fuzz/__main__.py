"""A longer run of one of the fuzz targets. Each kind of failure is shown once."""

import argparse
import sys
import tempfile
import traceback
from pathlib import Path

from tests.fuzz.targets import TARGETS, try_seed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100_000, help="default: %(default)s")
    arguments = parser.parse_args()
    accepted, failures = 0, set()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.first, arguments.first + arguments.count):
            try:
                accepted += try_seed(arguments.target, seed, Path(folder))
            except Exception as error:
                where = traceback.extract_tb(error.__traceback__)[-1]
                if (kind := (type(error), where.filename, where.lineno)) not in failures:
                    failures.add(kind)
                    traceback.print_exc(limit=-3)
    print(f"{accepted} of {arguments.count} accepted, {len(failures)} kinds of failure")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
