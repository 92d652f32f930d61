"""`streamfilter replay`."""

import gc
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath, FormatOption, LayoutOption, ReadingsPath
from streamfilter.errors import StreamfilterError


def replay(
    config: ConfigPath,
    file: ReadingsPath,
    state: Annotated[
        Path | None, typer.Option(metavar="DB", help="SQLite file in which streams continue from run to run.")
    ] = None,
    layout: LayoutOption = None,
    format: FormatOption = None,
    events: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the alarms here, as JSON Lines. With --state, append them."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the readings, the level and the alarms.")
    ] = None,
    plot_stream: Annotated[
        str, typer.Option(metavar="GLOB", help="Which streams to draw: the first 6 that match.")
    ] = "*",
    sort: Annotated[
        bool, typer.Option("--sort", help="Hold the whole file, and filter it in order of time.")
    ] = False,
) -> None:
    """Filter a file or a live pipe, and print the results."""
    from streamfilter.cli.common.offline import require_writable
    from streamfilter.cli.common.writing import for_files
    from streamfilter.config import load_config
    from streamfilter.extras import require
    from streamfilter.files import replay

    settings, chosen = for_files(load_config(config), layout, format)
    for path in filter(None, (events, plot)):
        require_writable(path, *filter(None, (config, file, state)))
    picture = None
    if plot:
        require("matplotlib", "matplotlib", "--plot")
        from streamfilter.files.plot import Plot

        picture = Plot(plot, plot_stream)
    # A batch is tens of thousands of short-lived objects with no cycles among them.
    gc.set_threshold(200_000)
    try:
        with ExitStack() as stack:
            alarms = stack.enter_context(events.open("ab" if state else "wb")) if events else None
            out = replay.Outputs(sys.stdout.buffer, chosen, alarms, picture.add if picture else None)
            replay.replay(settings, file, state, out, sort=sort)
        if picture:
            picture.save()
    except OSError as error:
        # Python would fail again, and loudly, when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise StreamfilterError(f"replay stopped: {error}") from None
