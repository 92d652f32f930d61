"""`streamfilter demo`."""

from typing import Annotated

import typer


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(min=0, metavar="N", help="Stop N seconds after the first estimate.", show_default=False),
    ] = None,
    sample: Annotated[
        bool, typer.Option("--sample", help="Only print a simulated CSV file to try the other commands on.")
    ] = False,
) -> None:
    """Run a broker, simulated sensors and the daemon, and show live estimates beside the truth."""
    if sample:
        from streamfilter.cli.common.offline import writing_to
        from streamfilter.sandbox.sample import sample_lines

        with writing_to() as out:
            out.writelines(f"{line}\n".encode() for line in sample_lines())
    else:
        from streamfilter.sandbox.demo import run_demo

        run_demo(seconds)
