"""The Telegraf work: nested messages, one sensor each, through a model with `interval` and `robust`."""

import io
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import fastavro
import msgspec
import numpy as np

from benchmarks.peers.model import INTERVAL, ROOM_MODEL, SENSORS
from benchmarks.work import PARTITIONS, START, Placed, Work, stream_name
from streamfilter.jit import Floats, Ints

_MOST_DEVIATIONS = 32
"""`init` gives no deviations to a larger group."""


def _record(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


_SCHEMA = _record(
    "Metric",
    {
        "fields": _record(
            "Fields", {"battery": "double", "humidity": "double", "rssi": "long", "temperature": "double"}
        ),
        "name": "string",
        "tags": _record("Tags", dict.fromkeys(["building", "host", "room", "sensor"], "string")),
        "timestamp": "long",
    },
)
_PARSED = fastavro.parse_schema(_SCHEMA)


def whole_model(sensors: int, seasonal: bool) -> dict[str, Any]:
    """Return a group's model with every part that `init` may choose for a few days' sample."""
    deviations = {"deviation_variance": 1e-3, "deviation_damping": 0.95}
    season = {"seasons": [{"period": 86_400 // INTERVAL, "harmonics": 4}], "seasonal_variance": 1e-6}
    return (
        (season if seasonal else {})
        | {
            "kind": "exchangeable",
            "sensors": {"limit": sensors},
            "interval": INTERVAL,
            "sensor_variance": 0.04,
            "level_variance": 0.01,
            "trend": "linear",
            "slope_variance": 1e-4,
            "slope_damping": 0.9,
            # Calibration ends early, so that a short run times the steady state.
            "calibration": {"offset": 0.5, "gain": 0.02, "readings": 10},
            "range": [-2000, 2000],
            "adaptive": True,
            "robust": True,
        }
        | (deviations if sensors <= _MOST_DEVIATIONS else {})
    )


@dataclass(frozen=True)
class Telegraf(Work):
    """Each of a room's sensors reports once an interval, in turn. `format` is that of the input."""

    sensors: int = SENSORS
    keyed: bool = True
    whole: bool = False
    seasonal: bool = True
    registry: str | None = None

    def settings(self) -> dict[str, Any]:
        paths = {
            "stream": "tags.room",
            "sensor": "tags.sensor",
            "values": "fields.temperature",
            "time": "timestamp",
        }
        registry = {"schema_registry": self.registry} if self.registry else {}
        return {
            "kafka": {"repartition": not self.keyed},
            "input": paths | registry | {"format": self.format, "where": {"name": "climate"}},
            "output": {"layout": "rows"},
            "models": {"rooms": whole_model(self.sensors, self.seasonal) if self.whole else ROOM_MODEL},
        }

    @property
    def codec(self) -> Any:
        return msgspec.json

    def messages(self, steps: Ints, streams: Ints, random: np.random.Generator) -> Iterator[Placed]:
        """The noise is bounded, so that no value is kept out and a peer with a simpler gate can agree."""
        sensors, seconds = steps % self.sensors, steps * INTERVAL // self.sensors
        values: Floats = 20 + np.sin(seconds / 13_751 + streams) + 0.2 * np.sin(sensors + streams)
        values = (values + random.uniform(-0.3, 0.3, len(steps))).round(3)
        encode = {"json": msgspec.json.encode, "influx": _line, "avro": _avro}[self.format]
        for stream, sensor, t, value in zip(
            *(each.tolist() for each in (streams, sensors, seconds, values)), strict=True
        ):
            room = stream_name(stream)
            message = {
                "fields": {
                    "battery": 3.05,
                    "humidity": round(2 * value, 1),
                    "rssi": -60 - sensor,
                    "temperature": value,
                },
                "name": "climate",
                "tags": {
                    "building": "north",
                    "host": "gateway-1",
                    "room": room,
                    "sensor": f"{stream}-{sensor}",
                },
                "timestamp": int(START) + t,
            }
            if self.keyed:
                yield stream % PARTITIONS, room.encode(), encode(message)
            else:
                yield (stream + sensor) % PARTITIONS, None, encode(message)


def _line(message: dict[str, Any]) -> bytes:
    tags = ",".join(f"{key}={tag}" for key, tag in message["tags"].items())
    fields = ",".join(f"{key}={n}{'i' * isinstance(n, int)}" for key, n in message["fields"].items())
    return f"{message['name']},{tags} {fields} {message['timestamp']}000000000\n".encode()


def _avro(message: dict[str, Any]) -> bytes:
    fastavro.schemaless_writer(body := io.BytesIO(), _PARSED, message)
    return b"\0\0\0\0\1" + body.getvalue()


class _OneSchema(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"schema": json.dumps(_SCHEMA)}).encode())

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def schema_registry() -> Iterator[str]:
    """Yield the address of a stand-in for the registry. A worker asks it once, before any timing."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _OneSchema) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
