"""Reading the dead-letter topic, and the record of which letters have been sent again."""

from collections.abc import AsyncGenerator, Callable
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from datetime import datetime

from streamfilter.admin.dead_letters.letter import Letter, parse_letter
from streamfilter.config.kafka import KafkaSettings
from streamfilter.kafka.client.browse import existing_topics, explaining_failure, open_readers
from streamfilter.kafka.client.connection import open_client
from streamfilter.kafka.client.fetcher import open_reader
from streamfilter.kafka.client.topics import describe


@dataclass(frozen=True)
class Choice:
    """The letters that have one of the reasons, if any are given, and were written since a time."""

    reasons: frozenset[str] = frozenset()
    since: datetime | None = None


def resent_topic(settings: KafkaSettings) -> str:
    """Name the topic that has a key for each input record that has been sent again."""
    return f"{settings.group_id}-resent"


async def read_resent(settings: KafkaSettings) -> set[bytes]:
    name = resent_topic(settings)
    async with open_client(settings) as client:
        topic = (await describe(client, [name])).get(name)
    if topic is None:
        return set()
    async with open_reader(settings, topic, 0) as reader:
        return {record.key or b"" async for records in reader.to_end() for record in records}


async def read_letters(settings: KafkaSettings, choice: Choice) -> AsyncGenerator[list[Letter], None]:
    """Yield the chosen letters that were committed before the call, each partition's in order."""
    (topic,) = (await existing_topics(settings, [settings.dead_letters])).values()
    since = max(int(1000 * choice.since.timestamp()), 0) if choice.since else None
    async with AsyncExitStack() as stack:
        readers = await open_readers(stack, settings, topic)
        for reader, (start, end) in [(reader, await reader.bounds()) for reader in readers]:
            first = start if since is None else await reader.offset_at(since)
            reader.seek(end if first < 0 else first)
            async for records in reader.to_end():
                found = (parse_letter(record, reader.partition) for record in records if record.offset < end)
                yield [one for one in found if one and (not choice.reasons or one.reason in choice.reasons)]


async def list_letters(settings: KafkaSettings, choice: Choice, show: Callable[[Letter, bool], None]) -> None:
    """Call `show` with each chosen letter, and whether it has been sent again. Its errors stay its own."""

    async def listed() -> AsyncGenerator[tuple[Letter, bool], None]:
        async with explaining_failure(settings), aclosing(read_letters(settings, choice)) as batches:
            await existing_topics(settings, [settings.dead_letters])
            resent = await read_resent(settings)
            async for letters in batches:
                for letter in letters:
                    yield letter, letter.origin.key in resent

    async with aclosing(listed()) as found:
        async for letter, was_resent in found:
            show(letter, was_resent)
