"""Messages that stop the daemon: each test does what the message says, and the daemon carries on."""

import io
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest

from tests.kafka.rig import readings

pytestmark = pytest.mark.usefixtures("forked_workers")

SCHEMA = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "t", "type": "double"},
        {"name": "y", "type": {"type": "array", "items": ["null", "double"]}},
    ],
}


@pytest.fixture
def registry():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": json.dumps(SCHEMA)}).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_install_fastavro(rig, registry, tmp_path, monkeypatch):
    def framed(reading):
        fastavro.schemaless_writer(body := io.BytesIO(), SCHEMA, reading)
        return b"\0\0\0\0\1" + body.getvalue()

    rig.config["input"] = {"schema_registry": registry}
    rig.create(rig.input)
    rig.send(readings(20), encode=framed)
    (tmp_path / "fastavro.py").write_text("raise ImportError")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
        patch.setattr(rig, "mutation", None)
        assert "pip install fastavro" in rig.start().error(code=2)
    rig.start()
    rig.finish()
