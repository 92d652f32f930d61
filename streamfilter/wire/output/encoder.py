"""The posterior record: its fields, from the kernel's arrays to bytes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.config.output import OutputSettings
from streamfilter.filtering.buffers import Posteriors
from streamfilter.filtering.rates import rates
from streamfilter.filtering.row import FLAG_NAMES, VERDICT_NAMES
from streamfilter.jit import Floats
from streamfilter.models import Model
from streamfilter.wire.output.nested import NESTED_FORMATS
from streamfilter.wire.output.template import Document, Template
from streamfilter.wire.packed import Packed, pack, replaced


def estimates(model: Model, out: Posteriors, members: int | None = None) -> Document:
    """Gather the fields that posteriors and forecasts share. `members` shortens the per-sensor lists."""
    blocks = model.canonical.blocks

    def view(name: str, size: int | None = None) -> Document:
        start = blocks[name].start
        part = slice(start, blocks[name].stop if size is None else start + size)
        return _moments(out.mean, out.var, out.cov, part)

    per_sensor = None if members == model.width else members
    fields: Document = {"state": view("state"), "signal": view("signal", per_sensor)}
    if levels := sorted(
        (name for name in blocks if name.startswith("level")), key=lambda name: int(name[5:])
    ):
        fields["levels"] = [view(name) for name in levels]
    if "offset" in blocks:
        fields["offset"] = view("offset", per_sensor)
    if model.settings.family != "gaussian":
        link = view("noiseless", per_sensor)
        fields["rate"] = rates(model.canonical.system.sensors.family, link["mean"], link["var"])
    fields["forecast"] = _moments(out.forecast_mean, out.forecast_var, out.forecast_cov, slice(members))
    return fields


def posterior_fields(model: Model, out: Posteriors, members: int | None = None) -> Document:
    """Gather a posterior's fields. `nis` and `loglik` are undefined while any value's forecast is diffuse."""
    defined = (out.degrees > 0) & (out.diffuse == 0)
    fields = estimates(model, out, members) | {
        "innovation": out.innovation[:, :members],
        "nis": np.where(defined, out.nis, np.nan),
        "loglik": np.where(defined, out.loglik, np.nan),
    }
    if len(out.scale):
        fields["scale"] = {"alpha": out.scale[:, 0], "beta": out.scale[:, 1]}
    return fields


def _moments(mean: Floats, var: Floats, cov: Floats, part: slice) -> Document:
    return {"mean": mean[:, part], "var": var[:, part]} | ({"cov": cov[:, part, part]} if len(cov) else {})


def flag_names(flags: int, verdicts: Sequence[int], sensors: Sequence[str]) -> list[str]:
    named = [f"{VERDICT_NAMES[v]}:{sensor}" for v, sensor in zip(verdicts, sensors, strict=False) if v]
    return [name for bit, name in FLAG_NAMES.items() if flags & bit] + named if flags else named


def flagged(out: Posteriors, sensors: Sequence[Sequence[str]]) -> dict[int, list[str]]:
    """Name the flags of each reading that has some, by its index in the batch."""
    marked = np.flatnonzero(out.flags | out.verdicts.any(axis=1) if len(out.verdicts) else out.flags)
    verdicts = out.verdicts[marked].tolist() if len(out.verdicts) else [()] * len(marked)
    rows = zip(marked.tolist(), out.flags[marked].tolist(), verdicts, strict=True)
    return {k: flag_names(flags, own, sensors[k]) for k, flags, own in rows}


def plain(part: Any, k: int) -> Any:
    """Convert document k of a batch to dicts and lists with None for what is undefined."""
    if isinstance(part, np.ndarray):
        values = np.asarray(part[k]).astype(object)
        values[~np.isfinite(part[k])] = None
        return values.tolist()
    if isinstance(part, dict):
        return {name: plain(value, k) for name, value in part.items()}
    return [plain(item, k) for item in part] if isinstance(part, list) else part


class Encoder:
    """Writes one model's posteriors as `[output]` asks."""

    def __init__(self, model: Model, output: OutputSettings) -> None:
        self._model, self._output = model, output
        self._format = NESTED_FORMATS[output.format]
        self._templates: dict[int, Template] = {}

    def encode(
        self,
        keys: Packed,
        t: Floats,
        out: Posteriors,
        ahead: Sequence[Posteriors] = (),
        sensor_names: Sequence[tuple[str, ...]] | None = None,
    ) -> Packed:
        """Encode a posterior for each reading.

        `ahead` is the forecast for each of the horizons. Where sensors are admitted as they appear,
        `sensor_names` has each reading's: they are published, and set the length of its lists.
        """
        if not keys:
            return keys
        if sensor_names is None:
            values = self._fill(keys, t, out, ahead, self._model.width)
            marked = flagged(out, [self._model.sensors] * len(keys))
            return replaced(values, {k: self._format.extend(values[k], {"flags": marked[k]}) for k in marked})
        whole, sizes = [b""] * len(keys), np.fromiter(map(len, sensor_names), dtype=np.int64)
        marked = flagged(out, sensor_names)
        for size in np.unique(sizes).tolist():
            group = np.flatnonzero(sizes == size)
            later = [part.take(group) for part in ahead]
            values = self._fill(keys[group], t[group], out.take(group), later, size)
            for k, value in zip(group.tolist(), values, strict=True):
                names = (
                    [name or None for name in sensor_names[k]] if "" in sensor_names[k] else sensor_names[k]
                )
                more = {"sensors": names, "flags": marked[k]} if k in marked else {"sensors": names}
                whole[k] = self._format.extend(value, more)
        return pack(whole)

    def _fill(
        self, keys: Packed, t: Floats, out: Posteriors, ahead: Sequence[Posteriors], members: int
    ) -> Packed:
        model, output = self._model, self._output
        document = {"stream": keys, "model": model.name, "step": out.step.astype(np.int64), "t": t}
        document |= self._chosen(posterior_fields(model, out, members))
        if ahead:
            document["forecasts"] = [
                {"horizon": horizon} | self._chosen(estimates(model, part, members))
                for horizon, part in zip(output.horizons, ahead, strict=True)
            ]
        if members not in self._templates:
            single = output.precision == "single"
            self._templates[members] = Template(document, self._format, single=single, exact=("step", "t"))
        return self._templates[members].fill(document)

    def _chosen(self, fields: Document) -> Document:
        wanted = self._output.fields
        return fields if wanted is None else {name: part for name, part in fields.items() if name in wanted}
