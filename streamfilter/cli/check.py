"""`streamfilter check`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath, ReadingsPath
from streamfilter.errors import UsageError


def check(
    config: ConfigPath,
    file: ReadingsPath,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Also write a page with plots, as one file.")
    ] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print every stream's and sensor's numbers as JSON Lines.")
    ] = False,
) -> None:
    """Say whether the model fits a file, for each stream and sensor."""
    from streamfilter.cli.common import offline
    from streamfilter.config import load_config
    from streamfilter.files.stderr import note
    from streamfilter.learning.check import check
    from streamfilter.learning.render import check_text

    settings = load_config(config)
    if report:
        if find_spec("matplotlib") is None:
            raise UsageError("--report needs matplotlib; install it with: pip install matplotlib")
        offline.require_writable(report, config, file)
    checks = [check.check(sample) for sample in offline.read_datasets(settings, file).values()]
    with offline.writing_to() as out:
        if json:
            out.writelines(line + b"\n" for one in checks for line in check_text.as_json(one))
        else:
            out.write("\n\n".join("\n".join(check_text.as_text(one)) for one in checks).encode() + b"\n")
    if report:
        from streamfilter.learning.render.html import as_html

        page = as_html(checks, "standard input" if str(file) == "-" else file.name)
        with offline.writing_to(report) as out:
            out.write(page.encode())
        note(f"the report is in {report}")
