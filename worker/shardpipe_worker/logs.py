"""The form of the log: one line for each event, whatever a client or a model puts into it."""

import logging
import textwrap


class LineFormatter(logging.Formatter):
    """A traceback is indented, so only a real event begins at the margin."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self._source = source

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname.lower()
        line = _escaped(f"{self.formatTime(record)} {level} {self._source}: {record.getMessage()}")
        if not record.exc_info:
            return line
        trace = "\n".join(map(_escaped, self.formatException(record.exc_info).split("\n")))
        return f"{line}\n{textwrap.indent(trace, '  ')}"


def log_to_stderr(source: str, level: str) -> None:
    """`level` is that of our own lines. Libraries' debugging would drown them."""
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter(source))
    own = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(own, logging.INFO), handlers=[handler])
    for package in ("shardpipe", "shardpipe_worker"):
        logging.getLogger(package).setLevel(own)


def _escaped(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
