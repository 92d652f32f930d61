"""What `tail` reads, and the line that it shows for each row, posterior and event."""

import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import datetime
from typing import Any

from rich.text import Text

from streamfilter.config import Config
from streamfilter.errors import UsageError
from streamfilter.files.stderr import note, printable
from streamfilter.kafka.client.browse import TopicRecord, follow_topics
from streamfilter.wire.output.records import decode, event_type, row_type

Record = dict[str, Any]

_MOST_SIGNALS = 6


async def published(config: Config, only_events: bool, last: int | None) -> AsyncGenerator[list[Record]]:
    """Yield the committed records as they arrive, decoded. One that cannot be read gets a note."""
    kafka, output = config.kafka, config.output
    if only_events and not kafka.events_topic:
        raise UsageError("alarms are published only when kafka.events_topic is set")
    types = {} if only_events else {kafka.output_topic: row_type(output)}
    if kafka.events_topic:
        types[kafka.events_topic] = event_type(output)

    def read(record: TopicRecord) -> list[Record]:
        try:
            found = decode(record.value or b"", output.format, types[record.topic])
            if all(isinstance(one.get("stream"), str) and "step" in one for one in found):
                return list(found)
            problem = "it has no stream or step"
        except ValueError as error:
            problem = str(error)
        place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
        note(f"{place} is not streamfilter's {output.format}: {problem}")
        return []

    async with aclosing(follow_topics(kafka, list(types), last)) as arrivals:
        await anext(arrivals)
        hint = "" if kafka.events_topic else "; set kafka.events_topic to see alarms too"
        note(f"following {' and '.join(types)}{hint}")
        async for records in arrivals:
            yield [one for record in records for one in read(record)]


def line_for(record: Record) -> Text:
    line = Text.assemble((_time(record.get("t")), "dim"), "  ", (printable(record["stream"]), "bold"), "  ")
    if "event" in record:
        raised = record["event"] == "raised"
        about = f"{printable(record['sensor'])}: " if record["sensor"] else ""
        words = f"{'ALARM' if raised else 'cleared'} {about}{record['reason']}"
        line.append(words, "bold red" if raised else "green")
        return line.append(f" ({printable(record['detail'])})" if record["detail"] else "")
    if "sensor" in record:
        line.append(printable(record["sensor"] or ""))
        if "value" in record:
            line.append(f" = {_number(record['value'])}")
        if record.get("status", "ok") != "ok":
            line.append(f" {record['status']}", "yellow")
        if record.get("level") is not None:
            line.append("  level ").append(_number(record["level"]), "cyan")
            line.append(
                f" ({_number(record.get('level_lower'))} to {_number(record.get('level_upper'))})", "dim"
            )
        return line
    line.append(f"step {record['step']}")
    for name in ("state", "signal"):
        if name in record:
            means = list(map(_number, record[name]["mean"]))
            line.append(f"  {name} ").append(" ".join(means[:_MOST_SIGNALS]), "cyan")
            line.append(" ..." * (len(means) > _MOST_SIGNALS))
    return line.append("".join(f"  {printable(flag)}" for flag in record.get("flags", ())), "yellow")


def _time(t: float | None) -> str:
    try:
        return datetime.fromtimestamp(math.nan if t is None else t).isoformat(" ", "seconds")
    except (ValueError, OverflowError, OSError):
        return "no time".ljust(19)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.5g}" if abs(value) < 1e5 else f"{value:.9g}"
