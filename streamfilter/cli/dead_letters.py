"""`streamfilter dead-letters`."""

from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamfilter.cli.common.options import ConfigPath
from streamfilter.errors import UsageError

if TYPE_CHECKING:
    from streamfilter.admin.dead_letters.letter import Letter
    from streamfilter.admin.dead_letters.topic import Choice

dead_letters = typer.Typer(
    name="dead-letters",
    help="List the records that the daemon could not use, and send them again.",
    no_args_is_help=True,
)

Reasons = Annotated[
    list[str] | None,
    typer.Option(
        "--reason", metavar="WORD", help="Those with this reason. May be repeated.", show_default=False
    ),
]
Since = Annotated[
    str | None, typer.Option(metavar="TIME", help="Those written since an ISO 8601 time.", show_default=False)
]


@dead_letters.command("list")
def list_dead_letters(config: ConfigPath, reasons: Reasons = None, since: Since = None) -> None:
    """Print a line of JSON for each dead letter, and then the count of each reason."""
    import asyncio

    from streamfilter.admin.dead_letters.letter import to_line
    from streamfilter.admin.dead_letters.topic import list_letters
    from streamfilter.cli.common.offline import writing_to
    from streamfilter.config import load_config
    from streamfilter.files.stderr import note

    def show(letter: "Letter", resent: bool) -> None:
        counts[letter.reason] += 1
        out.write(to_line(letter, resent))

    choice, settings, counts = _choice(reasons, since), load_config(config).kafka, Counter[str]()
    with writing_to() as out:
        asyncio.run(list_letters(settings, choice, show))
        out.flush()
        by_reason = ", ".join(f"{count:,} {reason}" for reason, count in counts.most_common())
        note(_in_words(counts.total()) + (f": {by_reason}" if counts else ""))


@dead_letters.command()
def resend(
    config: ConfigPath,
    reasons: Reasons = None,
    since: Since = None,
    file: Annotated[
        Path | None,
        typer.Option(
            help="Those in this output of `list`, as edited; - is standard input.", show_default=False
        ),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every dead letter.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be sent, and send nothing.")
    ] = False,
) -> None:
    """Send dead letters to the input again: each once, and to the partition that holds its stream."""
    import asyncio

    from streamfilter.admin.dead_letters import resend as sending
    from streamfilter.admin.dead_letters.letter import read_lines
    from streamfilter.config import load_config
    from streamfilter.files.stderr import note

    if everything == bool(reasons or since or file):
        raise UsageError("say what to send: either --reason, --since or --file, or else --all")
    choice, edits = _choice(reasons, since), read_lines(file) if file else None
    report = asyncio.run(sending.resend(load_config(config), choice, edits, dry_run))
    places = ", ".join(
        f"{count:,} to {name} partition {n}" for (name, n), count in sorted(report.sent.items())
    )
    note(
        f"{'would send' if dry_run else 'sent'} {_in_words(report.sent.total())}{': ' * bool(places)}{places}"
    )
    if report.sent_before:
        note(f"passed over {report.sent_before:,} sent before")
    for cause, count in report.held_back.most_common():
        note(f"held back {count:,}: {cause} (such as {report.examples[cause]})")
    if report.held_back:
        raise typer.Exit(1)


def _choice(reasons: list[str] | None, since: str | None) -> "Choice":
    from streamfilter.admin.dead_letters.topic import Choice

    try:
        moment = None if since is None else datetime.fromisoformat(since)
    except ValueError:
        moment = datetime.min
    if moment and moment.tzinfo is None:
        raise UsageError(f"--since: expected a time with its zone, such as 2025-03-01T12:00Z, not {since!r}")
    return Choice(frozenset(reasons or ()), moment)


def _in_words(count: int) -> str:
    return f"{count:,} dead letter{'' if count == 1 else 's'}"
