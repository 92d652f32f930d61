"""Reading the config again while the daemon runs, and deciding whether it can take over."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import NamedTuple

import msgspec

from streamfilter.config import Config
from streamfilter.config.loading import parse_config, parse_document, read_config_text
from streamfilter.engine import Engine, warm_up
from streamfilter.errors import ConfigError, StreamfilterError
from streamfilter.kafka.changelog import StateLog
from streamfilter.kafka.client.browse import existing_topics, explaining_failure
from streamfilter.kafka.provenance import differences, fingerprint, output_fingerprint

log = logging.getLogger(__name__)

POLL_SECONDS = 0.2


class Loaded(NamedTuple):
    text: str
    config: Config


Updates = AsyncIterator[Loaded | None]
"""Each config that is to take over, or None for one that was refused."""


class ConfigFile:
    """A config file, and what was last accepted from it."""

    def __init__(self, path: Path) -> None:
        self._path, self._target = path, os.path.realpath(path)
        self.current = self._read()

    async def updates(self, asked: Callable[[], bool]) -> Updates:
        """Read the file whenever `asked`, or a link on its path is swapped, as for a changed ConfigMap.

        An edit in place is not acted on by itself, since it may be half done.
        """
        is_file = self._path.is_file()
        while True:
            await asyncio.sleep(POLL_SECONDS)
            target = os.path.realpath(self._path) if is_file else self._target
            if not (asked() or target != self._target):
                continue
            self._target = target
            try:
                if not is_file:
                    raise ConfigError("it came from a pipe, which cannot be read again")
                new = await asyncio.to_thread(self._read)
                await check_takeover(self.current.config, new.config)
            except Exception as error:  # A model may name the user's own code, which can raise anything.
                log_refusal(error)
                yield None
            else:
                self.current = new
                yield new

    def _read(self) -> Loaded:
        text = read_config_text(self._path)
        return Loaded(text, parse_config(parse_document(text, self._path), os.environ, self._path.parent))


def log_refusal(error: Exception) -> None:
    reason = str(error) if isinstance(error, StreamfilterError) else repr(error)
    log.error("the new config is refused, and the old one stays in force: %s", reason)


async def check_takeover(old: Config, new: Config) -> None:
    """Raise unless `new` can replace `old` in a running worker. Compiles any kernel that it needs."""
    if changed := _fixed_at_start(old, new):
        raise ConfigError(f"a change to {', '.join(changed)} needs a restart")
    if _shapes(old) != _shapes(new):
        await _try_stored_states(new)
    await asyncio.to_thread(warm_up, new)


def _fixed_at_start(old: Config, new: Config) -> list[str]:
    """Name the settings that differ, of those that a worker reads only once. Values may be secret."""
    changed = set(differences(*(fingerprint(one) | output_fingerprint(one) for one in (old, new))))
    if old.inputs != new.inputs and not any(name.startswith("input") for name in changed):
        changed.add("input")
    for table in ("kafka", "output", "http", "metrics"):
        before, after = (msgspec.structs.asdict(getattr(one, table)) for one in (old, new))
        changed |= {f"{table}.{name}" for name in before if before[name] != after[name]}
    return sorted(changed)


def _shapes(config: Config) -> list[object]:
    """Return all that decides whether a stored state fits."""
    return [(model.streams, model.shape(), model.width) for model in config.models.values()]


async def _try_stored_states(config: Config) -> None:
    """Load every partition's states, and not only this worker's, so that the whole group decides alike."""
    settings = config.kafka
    async with explaining_failure(settings):
        topic = (await existing_topics(settings, [settings.states]))[settings.states]
        for partition in range(topic.partitions):
            engine = Engine(config)
            async for pairs in StateLog(settings, topic, partition):
                engine.restore(pairs)
                await asyncio.sleep(0)
            engine.finish_restore()
