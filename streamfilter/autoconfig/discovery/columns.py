"""What each column of a sample is, with the evidence. What the options state is kept."""

import glob
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from streamfilter.autoconfig.discovery import doubts, fields
from streamfilter.autoconfig.discovery.fields import Guess
from streamfilter.autoconfig.discovery.labels import find_labels
from streamfilter.autoconfig.discovery.marks import Marks, bad_rows, find_marks
from streamfilter.autoconfig.sample import Rows, Sample
from streamfilter.config.input import as_list
from streamfilter.files.csv.rows import is_undecoded
from streamfilter.files.errors import NeedsSetting, NoSuchField
from streamfilter.files.stderr import counted, listed
from streamfilter.jit import Floats

_STATED = "as the options say"
_used = partial(Guess, is_used=True)


@dataclass
class Roles:
    """The columns of each part of a reading."""

    sample: Sample
    clock: Floats
    """Each row's time, or else its number."""
    is_timed: bool
    time: list[int]
    site: list[int] = field(default_factory=list)
    member: list[int] = field(default_factory=list)
    """What tells a site's series apart. They may be the sensors of one group."""
    values: list[int] = field(default_factory=list)
    totals: list[int] = field(default_factory=list)
    """Those of the values that are a meter's running totals."""
    marks: dict[int, Marks] = field(default_factory=dict)
    missing: dict[int, list[float | str]] = field(default_factory=dict)
    guesses: dict[int, Guess] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def names(self, columns: list[int]) -> list[str]:
        return [self.sample.names[i] for i in columns]

    def split(self, columns: list[int], rows: Rows | None = None) -> dict[str, Rows]:
        found, names = self.sample.split(columns, rows), listed(self.names(columns))
        if not found:
            raise NoSuchField(f"{self.sample.name}: {names or 'the value'} is empty in every row")
        if is_undecoded("".join(found)):
            raise NeedsSetting(f"{self.sample.name}: {names} is not UTF-8 text; set input.encoding")
        return found

    def series(self) -> dict[str, Rows]:
        """Return each series' rows, in order of time."""
        found = self.split(self.site + self.member).items()
        return {name: rows[np.argsort(self.clock[rows], kind="stable")] for name, rows in found}

    def free(self) -> list[int]:
        return [i for i in range(len(self.sample.names)) if i not in self.guesses]

    def settings_of(self, values: list[int]) -> dict[str, Any]:
        """Return the settings that say how these values and their times are spelled."""
        sample, stated = self.sample, self.sample.config.input
        missing = [*stated.missing, *(mark for value in values for mark in self.missing[value])]
        own_units = [
            sample.units(value) for value in values if not sample.table or not sample.table.units[value]
        ]
        units = list(dict.fromkeys(unit for own in own_units for unit in own))
        marks = [next((i for i, own in self.marks.items() if value in own.values), None) for value in values]
        paths = ["=" if column is None else sample.names[column] for column in marks]
        good = [mark for i in dict.fromkeys(marks) if i is not None for mark in self.marks[i].good]
        return {
            "unless": sample.unless,
            "quality": paths if len(set(paths)) > 1 else paths[0] != "=" and paths[0],
            "good": list({repr(mark): mark for mark in good}.values()),
            "unit": units[0] if len(units) == 1 else units,
            "decimal": not sample.table and any(map(sample.has_decimal_comma, values)) and ",",
            "missing": list(dict.fromkeys(missing)),
        } | sample.time_settings(self.time)


def find_roles(sample: Sample, sensor: list[str]) -> Roles:
    """Raises `NoSuchField` if the sample has no measurement."""
    paths = {part: as_list(getattr(sample.config.input, part)) for part in ("time", "stream", "values")}
    stated = {
        part: [sample.find(path, part) for path in own if path[0] != "=" or part == "values"]
        for part, own in (paths | {"sensor": sensor}).items()
    }
    guesses = {i: _used(part.removesuffix("s"), _STATED) for part, own in stated.items() for i in own}
    for i, name in enumerate(sample.names):
        if sample.where.get(name, "*") != "*" and sample.count([i]) == 1:
            guesses.setdefault(i, _used("kind", "it tells kinds of row apart"))
    time = stated["time"] or fields.find_time(
        sample, [i for i in range(len(sample.names)) if i not in guesses]
    )
    guesses = {i: _used("time", fields.why_a_time(sample, i)) for i in time} | guesses
    clock = sample.times(time) if time else sample.received
    roles = Roles(sample, np.arange(float(len(sample))) if clock is None else clock, clock is not None, time)
    roles.guesses = guesses
    _find_marks(roles, stated["values"])
    _find_labels(roles, stated["stream"], stated["sensor"])
    _find_values(roles, stated["values"])
    if not sample.config.input.stream and not sensor:
        doubts.refuse_dates_as_names(sample, roles.site + roles.member)
        longest = max(roles.series().values(), key=len)
        if time and not stated["time"]:
            doubts.refuse_coarse_times(roles.sample, time, roles.clock[longest])
        if len(roles.values) == 1:
            doubts.refuse_interleaving(roles.sample, roles.values[0], longest)
    return roles


def _find_marks(roles: Roles, values: list[int]) -> None:
    sample, free = roles.sample, roles.free()
    roles.marks = find_marks(sample, free, values or [i for i in fields.own_numbers(sample) if i in free])
    for column, (good, _) in roles.marks.items():
        count = int(np.count_nonzero(bad_rows(sample, column, good)))
        roles.guesses[column] = _used("quality", f"by its name and its marks; {counted(count, 'row')} bad")
    _blank_bad_values(roles)


def _blank_bad_values(roles: Roles) -> None:
    done: set[int] = set()
    for column, (good, values) in roles.marks.items():
        bad = bad_rows(roles.sample, column, good)
        for value in set(values) - done:
            roles.sample.numbers(value)[bad] = np.nan
        done.update(values)


def _find_labels(roles: Roles, stream: list[int], sensor: list[int]) -> None:
    sample = roles.sample
    site, member, evidence = find_labels(sample, roles.free(), stream + sensor, roles.clock)
    if sample.config.input.stream:
        member = [i for i in site + member if sample.count([*stream, i]) > sample.count(stream)]
        site = stream
    elif sensor:
        site += member
    roles.site, roles.member = site, sensor or member
    for column in roles.site + roles.member:
        roles.guesses.setdefault(column, _used("name", evidence.get(column, "")))


def _find_values(roles: Roles, stated: list[int]) -> None:
    sample, free = roles.sample, roles.free()
    numeric = stated or [i for i in fields.own_numbers(sample) if i in free]
    if len(shared := list(filter(sample.is_generic, numeric)) or numeric) == 1:
        _leave_out_other_series(roles, shared[0])
    series = list(roles.series().values())
    found, others = fields.find_measurements(roles.sample, stated or free, series, roles.clock)
    totals = [i for i, guess in others.items() if guess.role == "total" and roles.is_timed and i not in found]
    roles.values = stated or found or totals
    roles.totals = [i for i in totals if i in roles.values]
    if stated:
        others = fields.find_measurements(roles.sample, free, series, roles.clock)[1]
    if not roles.values:
        raise NoSuchField(fields.why_no_measurements(sample, {i: own.role for i, own in others.items()}))
    roles.missing = fields.missing_marks(roles.sample, roles.values)
    for i in free:
        if i in roles.totals:
            roles.guesses[i] = others[i]._replace(is_used=True)
        elif i in roles.values:
            roles.guesses[i] = _used("value", "its numbers rise and fall")
        elif sample.first_cells[i] and "@" not in sample.names[i]:
            roles.guesses[i] = others.get(i, Guess(""))


def _leave_out_other_series(roles: Roles, value: int) -> None:
    """Where one column holds series of all sorts, leave out those of states, switches and totals."""
    sample, series = roles.sample, roles.series()
    others = [
        (rows, role)
        for name, rows in series.items()
        if (role := fields.role_of_series(sample, value, rows, roles.clock, name))
    ]
    if not 0 < len(others) < len(series):
        return
    apart = np.zeros(len(sample), dtype=bool)
    apart[np.concatenate([rows for rows, _ in others])] = True
    for column in reversed(roles.site + roles.member):
        codes, labels = sample.codes(column)
        if not np.isin(codes[~apart], codes[apart]).any():
            names = {labels[codes[rows[0]]]: role for rows, role in others}
            path = sample.names[column]
            unless = sample.unless | {path: [*as_list(sample.unless.get(path)), *map(glob.escape, names)]}
            roles.sample, roles.clock = (
                sample.take(np.flatnonzero(~apart), unless=unless),
                roles.clock[~apart],
            )
            _blank_bad_values(roles)
            shown = listed([f"{name} ({role})" for name, role in names.items()])
            roles.remarks.append(f"Passed over, since they are not measurements: {shown}.")
            return
