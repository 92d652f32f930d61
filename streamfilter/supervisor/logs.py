"""Logs on standard error, as text for people or as one JSON object a line for machines."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Literal

_BUILT_IN = {*logging.makeLogRecord({}).__dict__, "message", "asctime"}
_CONTROLS = {code: repr(chr(code))[1:-1] for code in (*range(0x20), *range(0x7F, 0xA0), 0x2028, 0x2029)}


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # Messages quote stream ids, which must not forge a line or drive the terminal.
        return f"{_time(record)} {record.levelname:<7} {record.message.translate(_CONTROLS)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {name: value for name, value in record.__dict__.items() if name not in _BUILT_IN}
        fixed = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fixed["exception"] = self.formatException(record.exc_info)
        return json.dumps(fixed | entry | fixed, default=str)


def _time(record: logging.LogRecord) -> str:
    return f"{datetime.fromtimestamp(record.created, UTC):%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z"


def configure_logging(format: Literal["text", "json"] = "text", level: int | str = "info") -> None:
    """Log our own messages from `level` up, and other libraries' from warnings up."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Json() if format == "json" else _Text())
    ours = logging.getLogger("streamfilter")
    ours.setLevel(level.upper() if isinstance(level, str) else level)
    logging.basicConfig(handlers=[handler], level=max(ours.level, logging.WARNING), force=True)
    logging.captureWarnings(True)
