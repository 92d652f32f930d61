"""Every metric's name, type, labels and meaning."""

from enum import Enum

from prometheus_client.metrics_core import Metric as Family

_STREAM = ("model", "stream")
_SENSOR = (*_STREAM, "sensor")

RECORD_REASONS = (
    *("empty", "too_large", "too_deep", "malformed", "unknown_schema"),
    *("no_stream", "no_sensor", "no_value", "invalid_value", "invalid_time", "infinite"),
    *("unmatched_stream", "id_too_long", "too_many_streams", "posterior_too_large"),
)
"""Why a record may be dead-lettered with no model to its name. Each has a counter from the start."""
READING_REASONS = (
    *("wrong_length", "unknown_sensor", "too_many_sensors", "id_too_long", "invalid_value", "infinite"),
    *("overflow", "too_late", "no_time", "function_failed"),
)
"""Why a model may refuse a reading."""


class Metric(Enum):
    READINGS = "readings_total", "counter", ("model",), "Readings filtered and committed."
    DEAD_LETTERS = (
        "dead_letters_total",
        "counter",
        ("model", "reason"),
        "Records sent to the dead-letter topic.",
    )
    SKIPPED = "skipped_records_total", "counter", (), "Records passed over by the input filter."
    FLAGS = "flags_total", "counter", ("model", "flag"), "Flags raised on posteriors."
    NIS = "nis_total", "counter", ("model",), "Sum of the normalised innovations squared."
    NIS_DEGREES = ("nis_degrees_of_freedom_total", "counter", ("model",), "What that sum is expected to be.")
    INNOVATION = (
        "standardised_innovation",
        "histogram",
        ("model",),
        "Innovations, N(0, 1) under a right model.",
    )
    STREAMS = "streams", "gauge", ("model",), "Streams held."
    MISFITS = "misfit_streams", "gauge", ("model",), "Streams with a score above 6."
    SUSPECTS = "suspect_sensors", "gauge", ("model", "reason"), "Sensors kept out of their estimate."
    ALARMS = "alarms", "gauge", ("model", "reason"), "Alarms that are open."
    ALARM = "alarm", "gauge", (*_SENSOR, "reason"), "1 while the alarm is open."

    LEVEL = "stream_level", "gauge", _STREAM, "What the stream's sensors measure."
    LEVEL_LOWER = "stream_level_lower", "gauge", _STREAM, "The lower end of the level's 95% interval."
    LEVEL_UPPER = "stream_level_upper", "gauge", _STREAM, "The upper end of the level's 95% interval."
    LEVELS_LEFT_OUT = (
        "levels_left_out",
        "gauge",
        (),
        "Streams beyond metrics.levels, which have no level here.",
    )
    VALUE = "sensor_value", "gauge", _SENSOR, "The sensor's latest reading."

    SCORE = "stream_score", "gauge", _STREAM, "Distance from a right model, in standard errors."
    STEP = "stream_step", "gauge", _STREAM, "Readings in the stream's life."
    LAST_SEEN = "stream_last_seen_timestamp_seconds", "gauge", _STREAM, "Time of the latest reading."
    BIAS = "stream_bias", "gauge", _SENSOR, "Recent mean of the standardised innovations; 0 is right."
    VARIANCE_RATIO = "stream_variance_ratio", "gauge", _SENSOR, "Their recent variance; 1 is right."
    AUTOCORRELATION = (
        "stream_autocorrelation",
        "gauge",
        _SENSOR,
        "Their recent lag-1 autocorrelation; 0 is right.",
    )
    SUSPECT = "sensor_suspect", "gauge", (*_SENSOR, "reason"), "1 while the sensor is kept out."

    LAG = "lag_records", "gauge", ("partition",), "Input records not yet committed."
    LATENCY = "latency_seconds", "histogram", (), "From a batch's oldest record to its commit."
    COMMIT = "commit_duration_seconds", "histogram", (), "Time to commit a batch."
    RESTORE = "restore_duration_seconds", "histogram", (), "Time to restore a partition."
    PARTITIONS = "partitions", "gauge", ("state",), "Partitions held, restoring or running."
    FAILURES = "failures_total", "counter", (), "Failed transactions and sessions, each retried."
    THROTTLED = "throttled_seconds_total", "counter", ("quota",), "Time held back by the brokers' quotas."
    HEALTHY = "healthy", "gauge", (), "1 while /healthz passes."
    READY = "ready", "gauge", (), "1 while /readyz passes."
    CONFIG_VALID = (
        "config_valid",
        "gauge",
        (),
        "0 while the config file is refused and the old one is in force.",
    )
    BUILD = "build_info", "gauge", ("version",), "Always 1."
    WORKER_UP = "worker_up", "gauge", ("worker",), "1 if this supervised worker answered the scrape."

    def __init__(self, name: str, kind: str, labels: tuple[str, ...], meaning: str) -> None:
        self.full_name = f"streamfilter_{name}"
        self.kind = kind
        self.labels = labels
        self.meaning = meaning

    def family(self) -> Family:
        """Make this metric's family, with no samples yet."""
        return Family(self.full_name.removesuffix("_total"), self.meaning, self.kind)
