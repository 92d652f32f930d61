"""Sending dead letters to the input again: each once, and to the partition that holds its stream."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streamfilter.admin.dead_letters.letter import Content, Letter
from streamfilter.admin.dead_letters.topic import Choice, read_letters, read_resent, resent_topic
from streamfilter.config import Config
from streamfilter.config.kafka import KafkaSettings
from streamfilter.errors import UsageError
from streamfilter.kafka.claims import Claims
from streamfilter.kafka.client.browse import existing_topics, explaining_failure
from streamfilter.kafka.client.connection import TryAgain, open_client, retrying
from streamfilter.kafka.client.topics import Topic, Topics, create_topic, inspect
from streamfilter.kafka.client.transaction import Transaction, max_record_bytes, open_writer, record_bytes
from streamfilter.kafka.dead_letter_cap import WRONG_PARTITION
from streamfilter.wire import columns
from streamfilter.wire.input.decoder import Decoder

_EDIT = "correct its value in the output of `list`, and give that to `resend --file`"


class _HeldBack(Exception):
    """Why a letter is not sent, and then the particulars."""


@dataclass
class Report:
    sent: Counter[tuple[str, int]] = field(default_factory=Counter)
    """By topic and partition."""
    sent_before: int = 0
    held_back: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    """For each cause of holding back, the first letter's id and particulars."""


class _Planner:
    """Decides where each letter goes, and counts the decisions."""

    def __init__(self, config: Config, topics: Topics, claims: Claims, resent: set[bytes]) -> None:
        self.report = Report()
        self._settings, self._topics, self._claims, self._resent = config.kafka, topics, claims, resent
        self._decoder = Decoder(config)

    async def plan(self, letters: Sequence[Letter]) -> list[tuple[Letter, Topic, int]]:
        """Return the letters to send, each with its topic and partition."""
        records = [letter.record._replace(topic=self._topic_for(letter).name) for letter in letters]
        await self._decoder.prepare(records)
        decoded, streams = self._decoder.decode(records), defaultdict(set)
        for name, at in zip(columns.parts(decoded.readings, "stream"), decoded.record_index, strict=True):
            streams[at].add(name)
        problems = {problem.position: problem.detail for problem in decoded.dead_letters}
        planned, report = [], self.report
        for at, letter in enumerate(letters):
            if letter.origin.key in self._resent:
                report.sent_before += 1
                continue
            topic = self._topic_for(letter)
            try:
                _check_usable(letter, topic, problems.get(at), streams[at])
                partition = self._partition_for(letter, topic, streams[at])
            except _HeldBack as refusal:
                cause, *particulars = refusal.args
                report.held_back[cause] += 1
                report.examples.setdefault(cause, ": ".join([letter.id, *particulars]))
                continue
            self._resent.add(letter.origin.key)
            report.sent[topic.name, partition] += 1
            planned.append((letter, topic, partition))
        return planned

    def _topic_for(self, letter: Letter) -> Topic:
        names = self._settings.input_topics
        return self._topics[letter.origin.topic if letter.origin.topic in names else names[0]]

    def _partition_for(self, letter: Letter, topic: Topic, streams: set[str]) -> int:
        origin = letter.origin.partition % topic.partitions
        if self._settings.repartition:
            return origin
        homes = {home for stream in streams if (home := self._claims.owner(stream)) is not None}
        if len(homes) > 1:
            raise _HeldBack("its streams are on several partitions; set kafka.repartition = true")
        if not homes and letter.reason == WRONG_PARTITION:
            raise _HeldBack("its stream has no partition at present; try again after its next reading")
        return homes.pop() if homes else origin


def _check_usable(letter: Letter, topic: Topic, problem: str | None, streams: set[str]) -> None:
    record = letter.record
    if letter.truncated:
        raise _HeldBack("it was truncated; copy the whole record from its origin")
    if letter.partly_used:
        raise _HeldBack(f"some of its readings were used, and would count twice; {_EDIT}")
    if problem:
        raise _HeldBack(f"it still cannot be read; correct the config, or {_EDIT}", problem)
    if not streams:
        raise _HeldBack("[input] now passes over it")
    if record_bytes(record.key, record.value, list(record.headers)) > max_record_bytes(topic):
        raise _HeldBack(f"it does not fit {topic.name!r}; raise that topic's max.message.bytes")


async def resend(
    config: Config, choice: Choice, edits: Mapping[str, Content] | None, dry_run: bool
) -> Report:
    """Send the chosen letters; with `edits`, only those that it names, and with its keys and values."""
    settings = config.kafka
    async with explaining_failure(settings), open_client(settings) as client:
        names = [settings.dead_letters, settings.claims, *settings.input_topics]
        await existing_topics(settings, names)
        topics = await inspect(client, names)
        await _check_ids(settings, edits or {})
        claims = Claims(settings, topics[settings.claims])
        await claims.refresh()
        if dry_run:
            planner = _Planner(config, topics, claims, await read_resent(settings))
            async for letters in read_letters(settings, choice):
                await planner.plan(_edited(letters, edits))
            return planner.report
        ledger = await _create_ledger(settings, topics[settings.dead_letters].replicas)
        # Opening the writer fences any other `resend`, so what has been sent cannot change after this.
        async with open_writer(settings, "resend") as writer:
            planner, transaction = (
                _Planner(config, topics, claims, await read_resent(settings)),
                Transaction(),
            )
            async for letters in read_letters(settings, choice):
                for letter, topic, partition in await planner.plan(_edited(letters, edits)):
                    value, key, timestamp, headers, _ = letter.record
                    transaction.add(topic, partition, [key], [value], [list(headers)], timestamp=timestamp)
                    transaction.add(ledger, 0, [letter.origin.key], [b""])
                    if transaction.size >= writer.max_bytes:
                        await writer.commit(transaction)
                        transaction = Transaction()
            await writer.commit(transaction)
        return planner.report


def _edited(letters: Sequence[Letter], edits: Mapping[str, Content] | None) -> Sequence[Letter]:
    """Keep the letters that `edits` names. A changed value is taken to be whole, and wholly unused."""
    if edits is None:
        return letters
    kept = []
    for letter in (letter for letter in letters if letter.id in edits):
        key, value = edits[letter.id]
        if value != letter.record.value:
            letter = letter._replace(truncated=False, partly_used=False)
        kept.append(letter._replace(record=letter.record._replace(key=key, value=value)))
    return kept


async def _check_ids(settings: KafkaSettings, edits: Mapping[str, Content]) -> None:
    unknown = set(edits)
    if unknown:
        async for letters in read_letters(settings, Choice()):
            unknown.difference_update(letter.id for letter in letters)
    if unknown:
        raise UsageError(f"{settings.dead_letters!r} holds no letter {min(unknown)!r}. Nothing was sent")


async def _create_ledger(settings: KafkaSettings, replicas: int) -> Topic:
    name = resent_topic(settings)

    async def create() -> Topic:
        async with open_client(settings) as client:
            if topic := (await inspect(client, [name])).get(name):
                return topic
            await create_topic(client, name, 1, {"cleanup.policy": "compact"}, replicas)
        raise TryAgain(f"the topic {name!r} has yet to appear")

    return await retrying(create, settings.startup_timeout_ms / 1000)
