"""The Compose stack without containers: Kafka, the simulator, the daemon and Prometheus."""

import json
import math
import os
import re
import socket
import sys
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import yaml
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from tests.monitor.rig import Client, eventually, started, tool

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
VARIABLES = {"$job": "streamfilter", "${stream:raw}": "greenhouse/2", "$__rate_interval": "1m"}


def start_prometheus(stack, folder, target):
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [tool("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    process = started([*command, f"--web.listen-address={address}"], folder / "prometheus.log", cwd=folder)
    stack.enter_context(process).wait_for("Server is ready")
    return Client(f"http://{address}")


@pytest.fixture
def prometheus(workers, broker, tmp_path):
    name = f"live-{uuid.uuid4().hex}"
    admin = AdminClient({"bootstrap.servers": broker.bootstrap_servers})
    admin.create_topics([NewTopic(name, 2, 1)])[name].result()
    environment = os.environ | {
        "STREAMFILTER_KAFKA__BOOTSTRAP_SERVERS": broker.bootstrap_servers,
        "STREAMFILTER_KAFKA__GROUP_ID": name,
        "STREAMFILTER_KAFKA__INPUT_TOPIC": name,
        "STREAMFILTER_KAFKA__OUTPUT_TOPIC": f"{name}-out",
        "STREAMFILTER_KAFKA__EVENTS_TOPIC": f"{name}-events",
        "STREAMFILTER_HTTP__LISTEN": "127.0.0.1:0",
    }
    with ExitStack() as stack:

        def start(module, *arguments):
            command = [sys.executable, "-m", module, *arguments, "-c", "streamfilter/sandbox/demo.toml"]
            return stack.enter_context(
                started(command, tmp_path / f"{module}.log", cwd=ROOT, env=environment)
            )

        start("streamfilter.sandbox")
        daemon = start("streamfilter", "run", "--log-format", "json", "--workers", str(workers))
        producer = Producer({"bootstrap.servers": broker.bootstrap_servers})
        prometheus = start_prometheus(stack, tmp_path, daemon.wait_for(r'"url": "http://([^"]+)"')[1])
        prometheus.send_garbage = lambda: producer.produce(name, b"garbage")
        yield prometheus
        producer.flush(60)


def queries():
    for path in DEPLOY.glob("grafana/dashboards/*.json"):
        board = json.loads(path.read_text())
        for panel in board["panels"]:
            for target in panel["targets"]:
                yield target["expr"], set(re.findall(r"{{(\w+)}}", target["legendFormat"])) - {"worker"}
        for annotation in board.get("annotations", {}).get("list", []):
            yield annotation["expr"], set(re.findall(r"{{(\w+)}}", annotation["titleFormat"]))
        for variable in board["templating"]["list"]:
            if variable["type"] == "query":
                selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
                yield selector, {label}


@pytest.mark.parametrize("workers", [1, 2])
def test_every_panel_has_data_and_every_rule_reads_real_series(prometheus, workers):
    def answers(expression, labels):
        for variable, value in VARIABLES.items():
            expression = expression.replace(variable, value)
        answer = prometheus.get("/api/v1/query", query=expression).json
        assert answer["status"] == "success", (expression, answer)
        found = answer["data"]["result"]
        return any(math.isfinite(float(s["value"][1])) and labels <= set(s["metric"]) for s in found)

    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    in_rules = set(re.findall(r"streamfilter_\w+", rules))
    if workers == 1:
        in_rules.remove("streamfilter_worker_up")
    waiting = [*queries(), *((name, {"job"}) for name in in_rules)]
    assert len(waiting) > 40
    waiting.append(('streamfilter_alarm{stream="greenhouse/4", sensor="west", reason="silent"}', {"model"}))
    waiting.append(('ALERTS{alertname="StreamfilterSensorSuspect", sensor="roof"}', {"stream"}))

    def all_answered():
        if any("dead_letters" in expression for expression, _ in waiting):
            prometheus.send_garbage()
        waiting[:] = [query for query in waiting if not answers(*query)]
        return not waiting

    with suppress(TimeoutError):
        eventually(all_answered)
    assert waiting == []
    (group,) = prometheus.get("/api/v1/rules").json["data"]["groups"]
    assert [rule["name"] for rule in group["rules"] if rule["health"] == "err"] == []
