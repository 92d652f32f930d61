"""The tutorial's own commands, run as they stand on Apache Kafka and Prometheus."""

import csv
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import pytest

from tests.kafka.rig import Rig
from tests.monitor.rig import Client, eventually, started, tool

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/tutorial.md").read_text()
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def shell(script, folder):
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=os.environ | {"PATH": PATH}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    assert blocks("text")[0] in shell("".join(blocks("sh")[:3]), folder)
    return folder


def test_from_a_file_to_a_plot(folder):
    events = map(json.loads, (folder / "alarms.jsonl").read_text().splitlines())
    table = [" | ".join(event[name] for name in ("sensor", "event", "reason", "detail")) for event in events]
    assert table == re.findall(r"^\| (\w+ \| (?:raised|cleared) .*) \|$", PAGE, re.MULTILINE)
    assert (folder / "room.png").read_bytes().startswith(b"\x89PNG")
    with (folder / "rows.csv").open() as file:
        assert all(17 < float(row["level"]) < 23.5 for row in csv.DictReader(file))


def test_from_a_topic_to_an_alert(folder, broker):
    *_, init, run, tail = (
        block.replace("localhost:9092", broker.bootstrap_servers) for block in blocks("sh")
    )
    with ExitStack() as stack, (folder / "room.csv").open() as file:
        rig = stack.enter_context(Rig(broker.bootstrap_servers, folder))
        rig.create("telegraf", 2)
        for row in csv.DictReader(file):
            t = int(datetime.fromisoformat(row.pop("time")).timestamp())
            for sensor, value in row.items():
                tags, fields = {"room": "lab", "sensor": sensor}, {"temperature": float(value)}
                message = json.loads(blocks("json")[0]) | {"tags": tags, "fields": fields, "timestamp": t}
                rig.produce(json.dumps(message), topic="telegraf", timestamp=1000 * t)
        rig.flush()
        shell(init, folder)

        def start(command, log):
            environment = os.environ | {"PATH": PATH, "STREAMFILTER_HTTP__LISTEN": "127.0.0.1:0"}
            return stack.enter_context(started(command, folder / log, cwd=folder, env=environment))

        target = start(run.split(), "run.log").wait_for(r"http://([\d.:]+)")[1]
        eventually(lambda: rig.partitions_of("streamfilter-telegraf-events"))
        start(tail.split(), "tail.log").wait_for("window.*drift|drift.*window")

        (folder / "prometheus.yml").write_text(
            "global: {evaluation_interval: 1s}\n" + blocks("yaml")[0].replace("127.0.0.1:9464", target)
        )
        shutil.copy(ROOT / "deploy/prometheus/alerts.yml", folder)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        start(
            [
                tool("prometheus"),
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                f"--web.listen-address={address}",
            ],
            "prometheus.log",
        ).wait_for("Server is ready")

        def answer(query):
            return Client(f"http://{address}").get("/api/v1/query", query=query).json["data"]["result"]

        (level,), (alert,) = (eventually(lambda query=query: answer(query)) for query in blocks("promql"))
        assert (level["metric"]["stream"], float(level["value"][1])) == ("lab", pytest.approx(19, abs=0.3))
        assert (alert["metric"]["sensor"], alert["metric"]["reason"]) == ("window", "drift")
