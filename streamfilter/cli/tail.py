"""`streamfilter tail`."""

from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath


def tail(
    config: ConfigPath,
    stream: Annotated[
        str, typer.Option(metavar="GLOB", help="Only the streams that match.", show_default=False)
    ] = "*",
    alarms: Annotated[bool, typer.Option("--alarms", help="Only alarms.")] = False,
    last: Annotated[
        int, typer.Option("--last", "-n", min=0, metavar="N", help="Start N offsets back in each partition.")
    ] = 10,
    from_start: Annotated[bool, typer.Option("--from-start", help="Start at the oldest record.")] = False,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N lines.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON Lines, whatever the topics hold.")] = False,
) -> None:
    """Follow the committed results and alarms on Kafka. It joins no group and changes nothing."""
    import asyncio
    from contextlib import aclosing, suppress
    from fnmatch import fnmatchcase

    import orjson
    from rich.console import Console

    from streamfilter.cli.common.offline import writing_to
    from streamfilter.cli.common.tail_lines import line_for, published
    from streamfilter.config import load_config

    settings = load_config(config)
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)

    async def follow() -> None:
        shown = 0
        async with aclosing(published(settings, alarms, None if from_start else last)) as batches:
            async for records in batches:
                wanted = [r for r in records if r["stream"] == stream or fnmatchcase(r["stream"], stream)]
                wanted = wanted[: count and count - shown]
                with console.capture() as captured:
                    for record in () if json else wanted:
                        console.print(line_for(record))
                out.write(captured.get().encode())
                out.writelines(orjson.dumps(record) + b"\n" for record in wanted if json)
                out.flush()
                if (shown := shown + len(wanted)) == count:
                    return

    with suppress(KeyboardInterrupt), writing_to() as out:
        asyncio.run(follow())
