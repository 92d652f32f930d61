"""The `streamfilter` command. Each command imports what it needs when it runs, so `--help` is quick."""

import logging
import os
import sys
from typing import Annotated

import typer

from streamfilter.cli.backtest import backtest
from streamfilter.cli.check import check
from streamfilter.cli.dead_letters import dead_letters
from streamfilter.cli.demo import demo
from streamfilter.cli.fit import fit
from streamfilter.cli.forecast import forecast
from streamfilter.cli.init import init
from streamfilter.cli.replay import replay
from streamfilter.cli.run import run
from streamfilter.cli.sensors import sensors
from streamfilter.cli.smooth import smooth
from streamfilter.cli.state import state
from streamfilter.cli.tail import tail
from streamfilter.cli.validate import validate
from streamfilter.errors import StreamfilterError

app = typer.Typer(
    help="Hierarchical Kalman filtering of sensor streams, on Kafka or from files.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (
    run,
    tail,
    replay,
    backtest,
    fit,
    check,
    forecast,
    smooth,
    init,
    demo,
    validate,
):
    app.command()(command)
app.add_typer(sensors)
app.add_typer(state)
app.add_typer(dead_letters)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"streamfilter {version('streamfilter')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _unraisable(lost: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C while a kernel compiles tends to land in a callback, where Python would print it and go on."""
    if lost.exc_type is KeyboardInterrupt:
        os._exit(130)
    sys.__unraisablehook__(lost)


def main() -> None:
    sys.unraisablehook = _unraisable
    if logging.lastResort:
        logging.lastResort.setLevel(logging.INFO)  # For the compiler's progress.
    try:
        app(prog_name="streamfilter")
    except StreamfilterError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
