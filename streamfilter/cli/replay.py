"""`streamfilter replay`."""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.options import ConfigPath, ReadingsPath
from streamfilter.errors import StreamfilterError


def replay(
    config: ConfigPath,
    file: ReadingsPath,
    state: Annotated[
        Path | None, typer.Option(metavar="DB", help="SQLite file in which streams continue from run to run.")
    ] = None,
) -> None:
    """Filter a file or a live pipe, and print the posteriors as JSON Lines."""
    from streamfilter.config import load_config
    from streamfilter.files import replay

    # A batch is tens of thousands of short-lived objects with no cycles among them.
    gc.set_threshold(200_000)
    try:
        replay.replay(load_config(config), file, state, sys.stdout.buffer)
    except OSError as error:
        # Python would fail again, and loudly, when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise StreamfilterError(f"replay stopped: {error}") from None
