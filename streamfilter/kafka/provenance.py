"""Which settings a group's workers must share, and which its states were built from. No I/O."""

import hashlib
from collections.abc import Collection, Iterable, Mapping

import msgspec

from streamfilter.config import Config
from streamfilter.errors import ConfigError

Fingerprint = dict[str, str]
"""A digest for each of some settings, by name. Digests are stored, so how they are made must not change."""

_LOCAL = {"schema_registry", "protobuf_schema", "schema_id", "events_schema_id"}
"""An address or a path may differ from one machine to the next, and an id follows from other settings."""
_MEANING = {
    *("topic", "where", "stream", "group", "sensor", "values", "x", "variance", "exposure", "trials"),
    *("layout", "format"),
}
"""Of `[input]`, the settings that choose the numbers. Of `[output]`, those that no reader could span."""


class Provenance(msgspec.Struct, frozen=True):
    """What a partition's states were built from, and what its output looks like. Stored with its position."""

    revision: int
    settings: Fingerprint


def fingerprint(config: Config) -> Fingerprint:
    """Digest `[input]` and the topics, which all members must agree on."""
    kafka = config.kafka
    topics = {
        "kafka.input_topic": kafka.input_topics,
        "kafka.output_topic": kafka.output_topic,
        "kafka.events_topic": kafka.events_topic,
        "kafka.state_topic": kafka.states,
        "kafka.dead_letter_topic": kafka.dead_letters,
        "kafka.repartition": kafka.repartition,
    }
    return _digests(topics) | _of_inputs(config)


def output_fingerprint(config: Config) -> Fingerprint:
    """Digest `[output]`, which all members must agree on too."""
    return _of_table("output", config.output)


def differences(one: Fingerprint, other: Fingerprint) -> list[str]:
    return sorted(name for name in {*one, *other} if one.get(name) != other.get(name))


def check_provenance(config: Config, stored: Iterable[Provenance]) -> Provenance:
    """Raise if the config would carry on states that were built from another. Returns what to store next.

    Raising `kafka.revision` is the step that allows a change, so only the highest revision stored counts.
    """
    settings = _of_inputs(config, _MEANING - {"format"}) | _of_table("output", config.output, _MEANING)
    known = list(stored)
    latest = max([config.kafka.revision, *(one.revision for one in known)])
    for one in known:
        if one.revision == latest and (differing := differences(one.settings, settings)):
            raise refusal(config, "has states that were built with", differing, latest)
    return Provenance(latest, settings)


def refusal(config: Config, what: str, differing: list[str], revision: int) -> ConfigError:
    """Word the error for a config that is not its group's, whose `kafka.revision` is `revision`."""
    newer = f" and has the newer kafka.revision {revision}" * (revision > config.kafka.revision)
    return ConfigError(
        f"the group {config.kafka.group_id!r} {what} another config, which differs in "
        f"{', '.join(differing)}{newer}. Give this config its own kafka.group_id; or, to make it the group's "
        f"and carry the states on under it, set kafka.revision = {revision + 1}"
    )


def _of_inputs(config: Config, only: Collection[str] | None = None) -> Fingerprint:
    found: Fingerprint = {}
    for number, mapping in enumerate(config.inputs):
        found |= _of_table(f"input[{number}]" if number else "input", mapping, only)
    return found


def _of_table(table: str, settings: msgspec.Struct, only: Collection[str] | None = None) -> Fingerprint:
    """Defaults are left out, so that a release with a new setting agrees with one without."""
    defaults = type(settings)()
    return _digests(
        {
            f"{table}.{name}": value
            for name, value in msgspec.structs.asdict(settings).items()
            if value != getattr(defaults, name) and name not in _LOCAL and (only is None or name in only)
        }
    )


def _digests(settings: Mapping[str, object]) -> Fingerprint:
    texts = {name: msgspec.json.encode(value, order="sorted") for name, value in settings.items()}
    return {name: hashlib.sha256(text).hexdigest()[:16] for name, text in texts.items()}
