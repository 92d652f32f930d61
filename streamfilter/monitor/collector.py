"""A Prometheus collector over a worker's activity and a survey of its streams."""

import math
from collections.abc import Iterable, Iterator, Sequence
from importlib import metadata
from itertools import accumulate, product

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric as Family
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from streamfilter.engine import INNOVATION_BUCKETS, ModelCounters
from streamfilter.engine.alarms import REASONS
from streamfilter.filtering.row import FLAG_NAMES
from streamfilter.monitor.estimates import Level
from streamfilter.monitor.health import Activity
from streamfilter.monitor.metrics import READING_REASONS, RECORD_REASONS, Metric
from streamfilter.monitor.worst_streams import SUSPICIONS, Survey

try:
    VERSION = metadata.version("streamfilter")
except metadata.PackageNotFoundError:
    VERSION = "unknown"


class Scrape(Collector):
    """The samples of one scrape. It holds copies, so it can be rendered off the loop's thread."""

    def __init__(self) -> None:
        self.families: dict[str, Family] = {}

    def collect(self) -> Iterator[Family]:
        yield from self.families.values()

    def render(self) -> bytes:
        return generate_latest(self)

    def add(self, metric: Metric, value: float, *labels: str) -> None:
        """Add a sample, unless its value is undefined."""
        if not math.isnan(value):
            self._sample(metric, "", value, labels)

    def add_histogram(
        self, metric: Metric, edges: Iterable[float], counts: Iterable[int], total: float, *labels: str
    ) -> None:
        cumulative = list(accumulate(counts))
        for edge, count in zip((*edges, math.inf), cumulative, strict=True):
            self._sample(metric, "_bucket", count, labels, le=floatToGoString(edge))  # type: ignore[no-untyped-call]
        self._sample(metric, "_count", cumulative[-1], labels)
        self._sample(metric, "_sum", total, labels)

    def _sample(self, metric: Metric, suffix: str, value: float, labels: Sequence[str], **more: str) -> None:
        if metric.full_name not in self.families:
            self.families[metric.full_name] = metric.family()
        named = dict(zip(metric.labels, labels, strict=True), **more)
        self.families[metric.full_name].add_sample(metric.full_name + suffix, named, float(value))


def scrape(activity: Activity, survey: Survey, levels: Iterable[Level], left_out: int) -> Scrape:
    samples = Scrape()
    _add_counters(samples, activity)
    _add_survey(samples, survey)
    _add_levels(samples, levels)
    samples.add(Metric.LEVELS_LEFT_OUT, left_out)
    _add_worker(samples, activity)
    samples.families |= {family.name: family for family in ProcessCollector(registry=None).collect()}
    return samples


def _add_counters(samples: Scrape, activity: Activity) -> None:
    counters = activity.counters
    for model in activity.config.models:
        # A counter starts at zero, or Prometheus would miss its first increase.
        counts = counters.models.get(model) or ModelCounters()
        samples.add(Metric.READINGS, counts.readings, model)
        samples.add(Metric.NIS, counts.nis, model)
        samples.add(Metric.NIS_DEGREES, counts.degrees_of_freedom, model)
        samples.add_histogram(
            Metric.INNOVATION, INNOVATION_BUCKETS, counts.innovation_counts, counts.innovation_sum, model
        )
        for flag in sorted({*FLAG_NAMES.values(), *SUSPICIONS.values(), *counts.flags}):
            samples.add(Metric.FLAGS, counts.flags[flag], model, flag)
    possible = [*product([""], RECORD_REASONS), *product(activity.config.models, READING_REASONS)]
    for labels in sorted({*possible, *counters.dead_letters}):
        samples.add(Metric.DEAD_LETTERS, counters.dead_letters[labels], *labels)
    samples.add(Metric.SKIPPED, counters.skipped)


def _add_survey(samples: Scrape, survey: Survey) -> None:
    for model, totals in survey.models.items():
        samples.add(Metric.STREAMS, totals.streams, model)
        samples.add(Metric.MISFITS, totals.misfits, model)
        for suspicion in SUSPICIONS.values():
            samples.add(Metric.SUSPECTS, totals.suspects[suspicion], model, suspicion)
        for reason in REASONS.values():
            samples.add(Metric.ALARMS, totals.alarms[reason], model, reason)
    for stream in survey.streams:
        labels = stream.model, stream.stream
        samples.add(Metric.SCORE, stream.score, *labels)
        samples.add(Metric.STEP, stream.step, *labels)
        samples.add(Metric.LAST_SEEN, stream.last_seen, *labels)
        for sensor in stream.sensors:
            samples.add(Metric.BIAS, sensor.bias, *labels, sensor.name)
            samples.add(Metric.VARIANCE_RATIO, sensor.variance_ratio, *labels, sensor.name)
            samples.add(Metric.AUTOCORRELATION, sensor.autocorrelation, *labels, sensor.name)
    for suspect in survey.suspects:
        samples.add(Metric.SUSPECT, 1, *suspect)
    for alarm in survey.alarms:
        samples.add(Metric.ALARM, 1, alarm.model, alarm.stream, alarm.sensor or "", alarm.reason)


def _add_levels(samples: Scrape, levels: Iterable[Level]) -> None:
    for model, stream, level, values in levels:
        for metric, value in zip((Metric.LEVEL, Metric.LEVEL_LOWER, Metric.LEVEL_UPPER), level, strict=True):
            samples.add(metric, value, model, stream)
        for sensor, value in values.items():
            samples.add(Metric.VALUE, value, model, stream, sensor)


def _add_worker(samples: Scrape, activity: Activity) -> None:
    for number, partition in sorted(activity.partitions.items()):
        if partition.lag is not None:
            samples.add(Metric.LAG, partition.lag, str(number))
    for metric, durations in (
        (Metric.LATENCY, activity.latencies),
        (Metric.COMMIT, activity.commits),
        (Metric.RESTORE, activity.restores),
    ):
        samples.add_histogram(metric, durations.edges, durations.counts, durations.sum)
    running = len(activity.engines())
    samples.add(Metric.PARTITIONS, running, "running")
    samples.add(Metric.PARTITIONS, len(activity.partitions) - running, "restoring")
    samples.add(Metric.FAILURES, activity.failures)
    for quota, seconds in activity.throttled_seconds.items():
        samples.add(Metric.THROTTLED, seconds, quota)
    samples.add(Metric.HEALTHY, not activity.why_unhealthy())
    samples.add(Metric.READY, not activity.why_not_ready())
    samples.add(Metric.CONFIG_VALID, activity.config_valid)
    samples.add(Metric.BUILD, 1, VERSION)
