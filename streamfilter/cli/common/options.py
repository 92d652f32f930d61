"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

ConfigPath = Annotated[Path, typer.Option("--config", "-c", help="The TOML config.", show_default=False)]
ReadingsPath = Annotated[
    Path, typer.Argument(metavar="FILE", help="Readings as CSV or JSON Lines; - is standard input.")
]


class OutputLayout(StrEnum):
    posterior = "posterior"
    rows = "rows"


class FileFormat(StrEnum):
    json = "json"
    csv = "csv"
    influx = "influx"


LayoutOption = Annotated[
    OutputLayout | None, typer.Option(help="A posterior for each reading, or a flat row for each value.")
]
FormatOption = Annotated[FileFormat | None, typer.Option(help="JSON Lines, or rows as CSV or line protocol.")]
