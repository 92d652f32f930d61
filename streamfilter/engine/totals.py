"""A meter's running totals, turned into rates for a model with `rate_per`.

A rate is the rise since the sensor's last total, over the time between them. Any two totals give a true mean
rate, so each one replaces the last, even if it is late or follows a reset. Only that reading has no value.
"""

import numpy as np

from streamfilter.filtering.bank import Bank
from streamfilter.filtering.buffers import Batch
from streamfilter.jit import Floats
from streamfilter.jit.fields import Fields
from streamfilter.models import Model

_LARGEST = 2.0**64


class Total(Fields):
    """Each sensor's part of the `totals` section: its last reading."""

    time: float
    value: float


def sections(model: Model) -> dict[str, Floats]:
    return {"totals": np.full(Total.length(model.width) if model.settings.rate_per else 0, np.nan)}


def as_rates(model: Model, bank: Bank, batch: Batch) -> Batch:
    """Replace the batch's totals with their rates, and remember the last of each sensor."""
    if not (seconds := model.settings.rate_per):
        return batch
    # No meter counts so far. Such a reading goes on as it is, for the filter to refuse or keep out.
    sound = np.isfinite(batch.t) & ~(abs(batch.y) > _LARGEST).any(axis=1)
    readings, sensors = np.nonzero(sound[:, None] & ~np.isnan(batch.y))
    keys = batch.slots[readings] * model.width + sensors
    order = np.argsort(keys, kind="stable")
    readings, sensors, keys = readings[order], sensors[order], keys[order]
    slots, is_first, is_last = (
        batch.slots[readings],
        np.diff(keys, prepend=-1) != 0,
        np.diff(keys, append=-1) != 0,
    )
    # A local time in the hour that is repeated may be either of two, so it measures no interval.
    t = np.where(batch.fold > 0, np.nan, batch.t) if len(batch.fold) else batch.t
    stored, changes = Total.table(bank.section("totals")), {}
    for name, now in (("time", t[readings]), ("value", batch.y[readings, sensors])):
        changes[name] = now - np.where(is_first, stored[name][slots, sensors], np.roll(now, 1))
        stored[name][slots[is_last], sensors[is_last]] = now[is_last]
    elapsed = np.where((changes["time"] > 0) & (changes["value"] >= 0), changes["time"], np.nan)
    rates = np.where(abs(batch.y) > _LARGEST, batch.y, np.nan)
    rates[readings, sensors] = changes["value"] * seconds / elapsed
    return batch._replace(y=rates)
