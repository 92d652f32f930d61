"""Sample the feed, find its quantities, then read it as the proposed config would and fit each model."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.autoconfig.feeds import MOST_RECORDS, Feed, FileFeed, TopicFeed
from streamfilter.autoconfig.fitting.model import Table, fitted, unfitted
from streamfilter.autoconfig.kafka_table import kafka_table, needs_repartition
from streamfilter.autoconfig.quantities import Quantity, find_quantities, with_mappings
from streamfilter.autoconfig.render import render
from streamfilter.autoconfig.summary import summary
from streamfilter.config import Config, parse_config
from streamfilter.config.input import as_list
from streamfilter.config.loading import read_document
from streamfilter.config.secrets import secrets_warning
from streamfilter.errors import UsageError
from streamfilter.files.order import in_time_order
from streamfilter.files.reader import open_source
from streamfilter.files.stderr import Report, note
from streamfilter.kafka.client.browse import sample_topic
from streamfilter.learning import Dataset, collect
from streamfilter.models.kind import MOST_SENSORS
from streamfilter.wire.reading import Decoded

# What all the models together are fitted to, and the least share of it that one gets.
_MOST_READINGS, _MOST_VALUES, _LEAST_SHARE = 20_000, 120_000, 1 / 16
_STREAMS_FITTED = 8
_ANY_MODEL = {"any": {"kind": "dlm", "F": 1, "G": 1, "V": 1, "W": 1}}
_OF_THE_FORMAT = ("format", "schema_registry", "protobuf_schema", "protobuf_message")


class Overrides(NamedTuple):
    """What the user has settled. None leaves it to the data."""

    settings: dict[str, Any]
    """Of the `[input]` table."""
    interval: float | None = None
    group: bool | None = None
    transform: str | None = None


class _Proposal(NamedTuple):
    reasons: list[str]
    mappings: list[Table]
    models: dict[str, Table]
    batches: list[Decoded]
    """The sample as the mappings read it, in its own order."""
    summary: list[str]


def propose_for_file(path: Path, overrides: Overrides) -> str:
    """Write a config for the feed that this file is a sample of."""
    with open_source(path, _for_sampling(overrides.settings)) as source:
        return _finish(_propose(FileFeed(source), overrides, {}), {})


def propose_for_topic(topic: str, servers: str | None, base: Path | None, overrides: Overrides) -> str:
    """Write a config for a live topic. `base` is a config that has the broker's and the registry's logins."""
    given, folder = (read_document(base), base.resolve().parent) if base else ({}, Path())
    document = {key: given[key] for key in ("kafka", "input") if key in given} | {"models": _ANY_MODEL}
    connection = {
        k: v
        for k, v in os.environ.items()
        if k.startswith(("STREAMFILTER_KAFKA__", "STREAMFILTER_INPUT__SCHEMA_REG"))
    }
    live, written = (parse_config(document, environment, folder) for environment in (connection, {}))
    servers = servers or live.kafka.bootstrap_servers
    try:
        settings = msgspec.structs.replace(live.kafka, bootstrap_servers=servers)
        settings.__post_init__()
    except ValueError as error:
        raise UsageError(f"--bootstrap-servers: {str(error).removeprefix('bootstrap_servers: ')}") from None
    sample = sample_topic(settings, topic, MOST_RECORDS)
    if not sample.records:
        raise UsageError(f"the topic {topic} is empty; run init once it has some readings")
    parsing = {
        key: value for key in _OF_THE_FORMAT if (value := getattr(written.input, key)) not in (None, "auto")
    }
    hidden = (
        {"schema_registry": live.input.schema_registry}
        if live.input.schema_registry != written.input.schema_registry
        else {}
    )
    proposal = _propose(
        TopicFeed(topic, sample.records), overrides._replace(settings=parsing | overrides.settings), hidden
    )
    choices = {
        key: overrides.settings[key]
        for key in ("values", "where", "stream", "sensor")
        if key in overrides.settings
    }
    tables = {"kafka": kafka_table(topic, servers, choices, needs_repartition(sample, proposal.batches))}
    if security := given.get("kafka", {}).get("security"):
        tables["kafka.security"] = {key: getattr(written.kafka.security, key) for key in security}
    return _finish(proposal, tables | {"output": {"layout": "rows"}})


def _finish(proposal: _Proposal, tables: dict[str, Table]) -> str:
    if warning := secrets_warning(tables | {"input": proposal.mappings}):
        note(warning)
    for line in proposal.summary:
        note(line)
    return render(proposal.reasons, tables, proposal.mappings, proposal.models)


def _propose(feed: Feed, overrides: Overrides, hidden: Table) -> _Proposal:
    """`hidden` has settings from the environment, which are used and not printed."""
    stated = overrides.settings
    samples = feed.samples(_for_sampling(stated | hidden))
    found, reasons = find_quantities(samples, overrides.group, as_list(stated.get("sensor")))
    is_topic = isinstance(feed, TopicFeed)
    is_keyed = is_topic or "@key" in samples[0].names
    quantities = with_mappings(found, stated, samples[0].table is not None, is_keyed)
    tables = {one.name: _unfitted(one, overrides, feed, is_topic) for one in quantities}
    config = _config([mapping | hidden for mapping in _mappings(quantities)], tables)
    reasons += _about_mappings(quantities, stated)
    for reason in reasons:
        note(reason)
    batches, report = list(feed.batches(config)), Report(feed.name, feed.unit)
    datasets = collect(config, in_time_order(batches), report.add)
    report.finish()
    models, problems = [], []
    for quantity in quantities:
        prefix = f"{quantity.name}: " if len(quantities) > 1 else ""
        try:
            if (dataset := datasets.get(quantity.name)) is None:
                raise UsageError("too little data: no reading could be used")
            table, remarks = fitted(
                tables[quantity.name], _share(dataset, max(1 / len(quantities), _LEAST_SHARE))
            )
            models.append((quantity, table, dataset))
        except UsageError as error:
            problems.append(UsageError(f"{prefix}{error}"))
            remarks = [f"It cannot be fitted, and is left out: {error}."]
        for remark in remarks if models or prefix else ():
            note(prefix + remark)
            reasons.append(prefix + remark)
    if not models:
        raise problems[0]
    kept = [quantity for quantity, _, _ in models]
    return _Proposal(
        reasons,
        _mappings(kept),
        {q.name: table for q, table, _ in models},
        batches,
        list(summary(models, batches)),
    )


def _config(mappings: list[Table], models: Mapping[str, Table]) -> Config:
    return parse_config({"input": mappings if len(mappings) > 1 else mappings[0], "models": models})


def _for_sampling(stated: Table) -> Config:
    """Make a config of the options. One table cannot have `sensor` and several `values`, as they can."""
    return _config([{key: value for key, value in stated.items() if key != "sensor"}], _ANY_MODEL)


def _mappings(quantities: list[Quantity]) -> list[Table]:
    return list({id(quantity.mapping): quantity.mapping for quantity in quantities}.values())


def _unfitted(quantity: Quantity, overrides: Overrides, feed: Feed, is_topic: bool) -> Table:
    layout = quantity.layout
    if overrides.interval is not None:
        if overrides.interval and not layout.time and not is_topic:
            raise UsageError(f"--interval needs times, and {feed.name} shows none; name them with --time")
        layout.interval = overrides.interval
    table = unfitted(layout, quantity.sensors, overrides.transform)
    if is_topic and layout.sensor:  # A live feed gains sensors, and a replacement has a new name.
        most = max(map(len, layout.sensor_names))
        table["sensors"] = {"limit": min(most + most // 4 + 1, MOST_SENSORS)}
    return ({"streams": quantity.streams} if quantity.streams else {}) | table


def _about_mappings(quantities: list[Quantity], stated: Table) -> list[str]:
    reasons = []
    marks = [
        mark
        for one in quantities
        for mark in one.mapping.get("missing", ())
        if mark not in stated.get("missing", ())
    ]
    if marks:
        reasons.append(f"Taken to mean that there is no value: {', '.join(map(str, dict.fromkeys(marks)))}.")
    for layout in (quantity.layout for quantity in quantities):
        if not layout.time:
            clock = "the record's timestamp is used" if layout.interval else "each reading is one step"
            reasons.append(f"No time was found, so {clock} (--time names it).")
    return list(dict.fromkeys(reasons))


def _share(dataset: Dataset, share: float) -> Dataset:
    """Cut a dataset to its share of the fitting: whole streams if it has many, else their first readings."""
    slots = dataset.batch.slots
    values = int(np.count_nonzero(~np.isnan(dataset.batch.y)))
    room = int(share * min(_MOST_READINGS, _MOST_VALUES * len(dataset) / max(values, 1)))
    if len(dataset) <= room:
        return dataset
    whole = int(np.searchsorted(np.cumsum(np.bincount(slots)), room))
    return dataset.take(np.flatnonzero(slots < max(whole, _STREAMS_FITTED))[:room])
