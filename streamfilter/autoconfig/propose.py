"""Sample the feed, find its quantities, then read it as the proposed config would and fit each model."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.autoconfig.feeds import Chunk, Feed, TopicFeed, file_feed
from streamfilter.autoconfig.fitting.model import Table, fitted, unfitted
from streamfilter.autoconfig.kafka_table import Producer, kafka_table
from streamfilter.autoconfig.quantities import Found, Quantity, find_quantities, with_mappings
from streamfilter.autoconfig.ranks import WEEK
from streamfilter.autoconfig.readings import Census, only
from streamfilter.autoconfig.render import render
from streamfilter.autoconfig.sampling import Selection, select
from streamfilter.autoconfig.summary import about_the_span, summary
from streamfilter.config import Config, parse_config
from streamfilter.config.input import as_list
from streamfilter.config.loading import read_document
from streamfilter.config.secrets import secrets_warning
from streamfilter.errors import UsageError
from streamfilter.files.order import in_time_order
from streamfilter.files.reader import open_source
from streamfilter.files.stderr import Report, note
from streamfilter.jit import Floats
from streamfilter.kafka.client.browse import sample_topic
from streamfilter.learning import Dataset, collect
from streamfilter.models.kind import MOST_SENSORS
from streamfilter.wire.reading import Decoded

_HOUR = 3600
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
    summary: list[str]
    producer: Producer


def propose_for_file(
    path: Path, overrides: Overrides, name: str | None = None, hidden: Table | None = None
) -> str:
    """Write a config for the feed that this file is a sample of. `hidden` has settings of this file alone."""
    config = _for_sampling(overrides.settings | (hidden or {}))
    with open_source(path, config, name) as source:
        return _finish(_propose(file_feed(source, config), overrides, hidden or {}), {})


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
    parsing = {
        key: value for key in _OF_THE_FORMAT if (value := getattr(written.input, key)) not in (None, "auto")
    }
    hidden = (
        {"schema_registry": live.input.schema_registry}
        if live.input.schema_registry != written.input.schema_registry
        else {}
    )
    feed = TopicFeed(topic)
    with closing(feed.spool):
        partitions, share = sample_topic(settings, topic, feed.add, WEEK)
        if not feed.count:
            raise UsageError(f"the topic {topic} is empty; run init once it has some readings")
        if share < 1:
            note(f"Of the last week of {feed.name}, {share:.1%} is read, in stretches spread over it.")
        proposal = _propose(feed, overrides._replace(settings=parsing | overrides.settings), hidden)
    cause = proposal.producer.why_repartition() if partitions > 1 else None
    remarks = [f"{cause}, so the input is repartitioned by stream."] if cause else []
    remarks += proposal.producer.advice() if all("time" in own for own in proposal.mappings) else []
    for remark in remarks:
        note(remark)
        proposal.reasons.append(remark)
    choices = {
        key: overrides.settings[key]
        for key in ("values", "where", "stream", "sensor")
        if key in overrides.settings
    }
    tables = {"kafka": kafka_table(topic, servers, choices, bool(cause))}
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
    selection = select(feed, lambda survey: _for_ranking(feed, survey, stated | hidden))
    quantities, reasons, guesses = _discover(feed, selection, overrides, hidden)
    tables = {one.name: _unfitted(one, overrides, feed) for one in quantities}
    mappings = [mapping | hidden for mapping in _mappings(quantities)]
    reasons += _about_mappings(quantities, stated)
    for reason in reasons:
        note(reason)
    producer = Producer(
        {path[1:] for own in mappings for path in as_list(own.get("stream")) if path[0] == "="}
    )
    config = _config(mappings, tables)
    census = Census(config, _read(feed, selection, config, producer))
    datasets, times = _datasets(feed, selection, census, mappings, tables)
    step = max(quantity.layout.interval or 0 for quantity in quantities)
    for remark in _about_selection(feed, selection) + about_the_span(times, step):
        note(remark)
        reasons.append(remark)
    models, problems = [], []
    for quantity in quantities:
        prefix = f"{quantity.name}: " if len(quantities) > 1 else ""
        try:
            if (dataset := datasets.get(quantity.name)) is None:
                raise UsageError("too little data: no reading could be used")
            table, remarks = fitted(tables[quantity.name], dataset)
            written = {key: value for key, value in table.items() if (key, value) != ("transform", "none")}
            models.append((quantity, written, dataset))
        except UsageError as error:
            problems.append(UsageError(f"{prefix}{error}"))
            remarks = [f"It cannot be fitted, and is left out: {error}."]
        for remark in remarks if models or prefix else ():
            note(prefix + remark)
            reasons.append(prefix + remark)
    if not models:
        raise problems[0]
    kept = [quantity for quantity, _, _ in models]
    fitted_tables = {quantity.name: table for quantity, table, _ in models}
    return _Proposal(
        reasons, _mappings(kept), fitted_tables, list(summary(models, guesses, census)), producer
    )


def _discover(feed: Feed, selection: Selection, overrides: Overrides, hidden: Table) -> Found:
    stated = overrides.settings
    samples = feed.samples(selection, _for_sampling(stated | hidden))
    found = find_quantities(samples, overrides.group, as_list(stated.get("sensor")))
    is_keyed = isinstance(feed, TopicFeed) or "@key" in samples[0].names
    return found._replace(
        quantities=with_mappings(found.quantities, stated, samples[0].table is not None, is_keyed)
    )


def _for_ranking(feed: Feed, survey: list[Chunk], stated: Table) -> Config:
    """Make a config that names each quantity's series by site and member, and takes any word for no value."""
    found = find_quantities(feed.samples(survey, _for_sampling(stated)), False, as_list(stated.get("sensor")))
    shared = {key: value for key, value in stated.items() if key not in ("sensor", "time", "good", "quality")}
    mappings: dict[str, Table] = {}
    for number, layout in enumerate(quantity.layout for quantity in found.quantities):
        own = {"sensor": layout.member, "time": layout.time} | layout.settings | {"unless": None}
        own |= {"quality": layout.values[0], "good": ["[-+.0-9]*"]} if "unless" in layout.settings else {}
        own = {key: value for key, value in own.items() if value}
        # Quantities that come in the same records need only one mapping between them.
        mappings.setdefault(
            repr([layout.site, layout.member, layout.time, own.get("where")]),
            shared
            | own
            | {"stream": [f"={number}", *layout.site], "values": layout.values[0]}
            | _first_mark(own),
        )
    return _config(list(mappings.values()), _ANY_MODEL)


def _first_mark(mapping: Table) -> Table:
    return {"quality": as_list(mapping["quality"])[0]} if "quality" in mapping else {}


def _read(
    feed: Feed, selection: Selection, config: Config, producer: Producer | None = None
) -> Iterator[Decoded]:
    decode = feed.decoder(config)
    for chunk in selection:
        batch = decode(chunk)
        if producer and isinstance(feed, TopicFeed):
            records = dict(zip(*chunk, strict=True))
            producer.observe(batch.readings, list(map(records.__getitem__, batch.record_index)))
        yield batch


def _datasets(
    feed: Feed, selection: Selection, census: Census, mappings: list[Table], tables: dict[str, Table]
) -> tuple[dict[str, Dataset], Floats]:
    """Gather what each model is fitted to, and the times of those series. Report any bad rows."""
    chosen, narrowed = census.to_fit(selection.is_whole), dict(tables)
    for name, table in tables.items():
        own, every = (
            Counter(stream for stream, _ in series.get(name, ())) for series in (chosen, census.series)
        )
        if own and max(own.values()) < max(every.values()):  # A narrower model takes less memory.
            narrowed[name] = table | {"sensors": {"limit": max(own.values())}}
    config, report = _config(mappings, narrowed), Report(feed.name, feed.unit)
    quotas = {series: count for own in chosen.values() for series, count in own.items()}
    times: list[Floats] = []
    datasets = collect(config, in_time_order(only(_read(feed, selection, config), quotas, times)), report.add)
    report.finish()
    return datasets, np.concatenate(times)


def _about_selection(feed: Feed, selection: Selection) -> list[str]:
    if selection.is_whole and not selection.limit:
        return []
    stretches = ", in stretches" if selection.has_gaps else ""
    return [
        f"The sample is {len(selection):,} of {selection.passed:,} {feed.unit}s: "
        f"the start of every series, and up to a week of some{stretches}.{selection.limit}"
    ]


def _config(mappings: list[Table], models: Mapping[str, Table]) -> Config:
    return parse_config({"input": mappings if len(mappings) > 1 else mappings[0], "models": models})


def _for_sampling(stated: Table) -> Config:
    """Make a config of the options. One table cannot have `sensor` and several `values`, as they can."""
    return _config([{key: value for key, value in stated.items() if key != "sensor"}], _ANY_MODEL)


def _mappings(quantities: list[Quantity]) -> list[Table]:
    return list({id(quantity.mapping): quantity.mapping for quantity in quantities}.values())


def _unfitted(quantity: Quantity, overrides: Overrides, feed: Feed) -> Table:
    layout, is_topic = quantity.layout, isinstance(feed, TopicFeed)
    if overrides.interval is not None:
        if overrides.interval and not layout.time and not is_topic:
            raise UsageError(f"--interval needs times, and {feed.name} shows none; name them with --time")
        layout.interval = overrides.interval
    table = unfitted(layout, quantity.sensors, overrides.transform)
    if layout.is_total and layout.interval:  # A stated transform keeps the search from trying other scales.
        table |= {"rate_per": _HOUR, "transform": overrides.transform or "none"}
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
