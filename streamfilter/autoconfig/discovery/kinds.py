"""A feed may mix several kinds of row. Split its sample by kind, and tell readings from other traffic."""

import glob
import re
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamfilter.autoconfig.discovery import fields, vocabulary
from streamfilter.autoconfig.sample import Sample
from streamfilter.config.input import as_list
from streamfilter.errors import UsageError
from streamfilter.wire.input.paths import conditions, matches

_MOST_KINDS = 64


def kinds_of(samples: list[Sample], sensor: list[str]) -> list[Sample]:
    """Split the rows that `input.where` lets by into kinds, each with the conditions that pick it out."""
    chosen, problem = [], None
    for sample in samples:
        try:
            chosen += [part for kind in _by_label(_filtered(sample), sensor) for part in _by_shape(kind)]
        except UsageError as error:
            problem = problem or error
    if problem and not chosen:
        raise problem
    return chosen


def title(sample: Sample) -> str:
    """Name a kind by the labels that pick it out. The last is the most telling."""
    names = [re.sub(r"\[([][*?])\]", r"\1", value) for value in sample.where.values() if type(value) is str]
    return next((name for name in reversed(names) if name != "*"), "")


def host_likeness(sample: Sample) -> int:
    """Return 2 for a usual report of Telegraf's on a computer, 1 for a kind tagged only by host, else 0."""
    tags = {
        name
        for name, cells in zip(sample.names, sample.first_cells, strict=True)
        if cells and name.startswith("tags.")
    }
    name = sample.where.get("name") or sample.where.get("_measurement") or ""
    return 2 if vocabulary.HOST_METRICS.fullmatch(str(name)) else int(tags == {"tags.host"})


def _filtered(sample: Sample) -> Sample:
    for setting in ("where", "unless"):
        for path, globs in conditions(getattr(sample.config.input, setting)):
            column = sample.find(path, setting)
            codes, labels = sample.codes(column)
            kept = np.array([*(matches(label, globs) for label in labels), False])[codes] == (
                setting == "where"
            )
            if not kept.any():
                raise UsageError(f"{sample.name} holds no readings: input.{setting} passes over every row")
            stated = getattr(sample, setting) | {sample.names[column]: globs[0] if len(globs) == 1 else globs}
            sample = sample.take(np.flatnonzero(kept), **{setting: stated})
    return sample


def _by_label(sample: Sample, sensor: list[str]) -> list[Sample]:
    """Split by each label that says what is measured, such as Telegraf's `name` or SenML's unit."""
    settings = sample.config.input
    stated = {*as_list(settings.stream), *sensor, *as_list(settings.time)}
    columns = [
        i
        for i in _quantity_labels(sample)
        if stated.isdisjoint((sample.names[i], vocabulary.short_name(sample.names[i])))
    ]
    # A unit comes last, and is needed only where nothing else tells the quantities apart.
    columns.sort(key=lambda i: (vocabulary.short_name(sample.names[i]) in ("u", "unit"), sample.count([i])))
    kinds = [sample]
    for column in columns:
        path, is_unit = sample.names[column], vocabulary.short_name(sample.names[column]) in ("u", "unit")
        split = []
        for kind in kinds:
            groups = kind.split([column])
            whole = sum(map(len, groups.values())) >= 0.9 * len(kind)
            if not whole or (len(groups) == 1 and (path in kind.where or (is_unit and kind.where))):
                split.append(kind)
                continue
            others = {key: value for key, value in kind.where.items() if key != path}
            split += [
                kind.take(rows, where=others | {path: glob.escape(name)}) for name, rows in groups.items()
            ]
        kinds = split if len(split) <= _MOST_KINDS or column == columns[0] else kinds
    return sorted(kinds, key=len, reverse=True)[: 4 * _MOST_KINDS]


def _quantity_labels(sample: Sample) -> Iterator[int]:
    names = sample.names
    if "name" in names and any(name.startswith("fields.") for name in names):
        yield names.index("name")
    numeric = [i for i in fields.own_numbers(sample) if not fields.is_moment(sample, i)]
    generic = any(vocabulary.is_generic(names[i]) for i in numeric)
    has_sensors = any(map(vocabulary.names_a_sensor, names))
    for i, name in enumerate(names):
        if sample.kinds[i] != "text" or name.endswith("@name") or vocabulary.is_about_transport(name):
            continue
        called_name = vocabulary.short_name(name) == "name" and has_sensors and "fields.value" not in names
        if (
            (vocabulary.names_a_quantity(name) or called_name)
            and generic
            and sample.count([i]) <= _MOST_KINDS
        ):
            yield i


def _by_shape(sample: Sample) -> list[Sample]:
    """Split messages that share no numeric field, and leave out those that have none."""
    numeric = [i for i in fields.own_numbers(sample) if not fields.is_moment(sample, i)]
    if sample.table or not numeric:
        return [sample]
    present = np.array(list(map(sample.present, numeric)), dtype=np.float32)
    count, shapes = connected_components(present @ present.T > 0, directed=False)
    rows = [np.flatnonzero(present[shapes == shape].any(axis=0)) for shape in range(count)]
    if count == 1 and len(rows[0]) == len(sample):
        return [sample]
    return [sample.take(own, among_others=True) for own in rows[:_MOST_KINDS]]
