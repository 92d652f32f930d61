"""The manual's recipe for Kafka Connect, on the real one, into PostgreSQL."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from streamfilter.sandbox.broker_jars import KAFKA_VERSION, NoBroker, maven_jars
from streamfilter.sandbox.cluster import SHORT_LIVED_JVM, free_ports
from tests.kafka.rig import ROOT, readings, wait_for
from tests.monitor.rig import missing, started, tool

ARTIFACTS = (
    f"org.apache.kafka:connect-runtime:{KAFKA_VERSION}",
    "io.debezium:debezium-connector-jdbc:3.3.1.Final",
)


@pytest.fixture
def postgres(tmp_path):
    """Gives its port, and a function that runs a query."""
    server = Path(tool("postgres", *map(str, Path("/usr/lib/postgresql").glob("*/bin/postgres")))).resolve()
    port, user = next(free_ports()), "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.

    def query(sql):
        command = [server.with_name("psql"), f"postgresql://sensors@127.0.0.1:{port}/postgres", "-Atc", sql]
        return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()

    with tempfile.TemporaryDirectory() as folder:
        shutil.chown(folder, user or os.getuid())
        options = {"user": user, "cwd": folder}
        initdb = [server.with_name("initdb"), "-NU", "sensors", "-A", "trust", "-E", "UTF8", "data"]
        subprocess.run(initdb, check=True, capture_output=True, **options)
        command = [server, "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with started(command, tmp_path / "postgres.log", **options):
            wait_for(lambda: query("SELECT 1"), (tmp_path / "postgres.log").read_text)
            yield port, query


def test_the_recipe_stores_each_committed_row_with_its_time(rig, postgres, tmp_path):
    port, query = postgres
    rig.config["output"] = {"layout": "rows"}
    rig.output = rig.config["kafka"]["output_topic"] = f"estimates_{rig.name}"
    rig.create(rig.input)
    rig.create(rig.output)
    (aborted := rig.transactional_producer()).begin_transaction()
    aborted.produce(rig.output, json.dumps({"stream": "aborted", "sensor": "0", "step": 1, "status": "ok"}))
    aborted.flush()
    aborted.abort_transaction()
    rig.send(reading | {"t": 1766300000.125 + reading["t"]} for reading in readings(30))
    rig.start(mutation="none")
    expected = rig.replay(rig.sent, "--layout", "rows")

    recipe = re.search(r"```properties\n(.*?)```", (ROOT / "docs/sinks.md").read_text(), re.DOTALL)[1]
    recipe = recipe.replace("postgres/sensors", f"127.0.0.1:{port}/postgres")
    (tmp_path / "sink.properties").write_text(recipe.replace("topics=estimates", f"topics={rig.output}"))
    worker = {
        "bootstrap.servers": rig.settings.bootstrap_servers,
        "listeners": "http://127.0.0.1:0",
        "offset.storage.file.filename": "offsets",
        "plugin.discovery": "service_load",
        **dict.fromkeys(("key.converter", "value.converter"), "org.apache.kafka.connect.json.JsonConverter"),
    }
    (tmp_path / "worker.properties").write_text("".join(f"{key}={value}\n" for key, value in worker.items()))
    try:
        jars = maven_jars("-".join(["connect", *(name.rpartition(":")[2] for name in ARTIFACTS)]), *ARTIFACTS)
    except NoBroker as reason:
        missing(f"Kafka Connect ({reason})")
    command = [tool("java"), *SHORT_LIVED_JVM, "-Duser.timezone=Asia/Tokyo", "-cp", jars / "*"]
    command += ["org.apache.kafka.connect.cli.ConnectStandalone", "worker.properties", "sink.properties"]
    columns = "stream, sensor, step, 1000 * extract(epoch FROM time) AS t_ms, value, status, level"

    def stored():
        assert connect.poll() is None and "task threw" not in log.read_text().lower(), log.read_text()
        rows = query(f"SELECT to_json(r) FROM (SELECT {columns} FROM {rig.output} ORDER BY 4, 2) r")
        return len(rows) >= len(expected) and list(map(json.loads, rows))

    with started(command, log := tmp_path / "connect.log", cwd=tmp_path) as connect:
        rows = wait_for(stored, log.read_text)
    assert rows == [{name: row[name] for name in rows[0]} for row in expected]
    assert rows[0]["t_ms"] == 1766300000125
