"""What a running daemon shows of itself: metrics, health, a read-only API and a status page."""

from streamfilter.monitor.aggregate_source import serve_workers, until_silent
from streamfilter.monitor.health import Activity
from streamfilter.monitor.local_source import serve

__all__ = ["Activity", "serve", "serve_workers", "until_silent"]
