"""The deployment files, against their tools' own checks and schemas, and against each other."""

import enum
import json
import re
import shlex
import subprocess
import sys
import tomllib
import typing
from importlib import import_module
from pathlib import Path

import kubernetes_validate
import pytest
import typer
import yaml
from grafana_foundation_sdk.models import dashboard, prometheus

from streamfilter.cli import app
from streamfilter.config import parse_config
from streamfilter.sandbox.broker_jars import KAFKA_VERSION
from tests.monitor.rig import missing, tool

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DASHBOARDS = sorted(DEPLOY.glob("grafana/dashboards/*.json"))


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def check(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_prometheus_accepts_its_config_and_the_rules_pass_their_tests():
    check(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    check(tool("promtool"), "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_every_alert_has_a_test_and_a_section_in_the_runbook():
    rules = load("prometheus/alerts.yml")["groups"][0]["rules"]
    cases = [case for test in load("prometheus/alerts.test.yml")["tests"] for case in test["alert_rule_test"]]
    sections = re.findall(r"^## (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert [rule["alert"] for rule in rules] == sections
    for rule in rules:
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{rule['alert'].lower()}"
        assert {bool(c["exp_alerts"]) for c in cases if c["alertname"] == rule["alert"]} == {True, False}


def test_the_dockerfile_passes_hadolint_and_is_not_root():
    beside_python = str(Path(sys.executable).with_name("hadolint"))
    check(tool("hadolint", beside_python), DEPLOY / "Dockerfile")
    text = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (.+)", text, re.MULTILINE) == ["10001:10001"]
    let_in = {line[1:] for line in (DEPLOY / "Dockerfile.dockerignore").read_text().split() if line[0] == "!"}
    copies = re.findall(r"^COPY (?!--from)(?:--\S+ )?(.+) \S+$", text, re.MULTILINE)
    assert set(" ".join(copies).split()) == let_in
    assert all((ROOT / name).exists() for name in let_in)


def test_compose_follows_its_specification_and_its_parts_meet():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    check(sys.executable, "-m", "check_jsonschema", *schema, DEPLOY / "compose.yaml")
    services = load("compose.yaml")["services"]
    for service in services.values():
        assert all((DEPLOY / mount.split(":")[0]).exists() for mount in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert services["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"
    daemon = services["streamfilter"]
    text = (DEPLOY / daemon["volumes"][0].split(":")[0]).read_text()
    kafka = parse_config(tomllib.loads(text), daemon["environment"]).kafka
    assert f"//{kafka.bootstrap_servers}," in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"--topic {kafka.input_topic} " in services["input-topic"]["command"]

    (target,) = load("prometheus/prometheus.yml")["scrape_configs"][0]["static_configs"][0]["targets"]
    (source,) = load("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    for host, port in (target.split(":"), source["url"].removeprefix("http://").split(":")):
        assert services[host]["ports"][0].endswith(f":{port}")
    (provider,) = load("grafana/provisioning/dashboards/streamfilter.yaml")["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in services["grafana"]["volumes"]


def test_the_manifests_follow_kubernetes_schemas_and_hold_a_valid_config():
    paths = list(DEPLOY.glob("kubernetes/*.yaml"))
    assert len(paths) == 4
    for path in paths:
        kubernetes_validate.validate(load(path), kubernetes_validate.utils.latest_version(), strict=True)
    assert parse_config(tomllib.loads(load("kubernetes/configmap.yaml")["data"]["config.toml"])).models


def test_the_pod_monitor_finds_the_pods_and_names_the_job_as_the_rules_expect():
    spec = load("kubernetes/prometheus-operator/pod-monitor.yaml")["spec"]
    pod = load("kubernetes/deployment.yaml")["spec"]["template"]
    assert spec["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    assert spec["podMetricsEndpoints"][0]["port"] == pod["spec"]["containers"][0]["ports"][0]["name"]
    job = pod["metadata"]["labels"][spec["jobLabel"]]
    assert f'up{{job="{job}"}}' in (DEPLOY / "prometheus/alerts.yml").read_text()


def test_systemd_accepts_the_unit(tmp_path):
    if sys.platform != "linux":
        missing("Linux")
    text = (DEPLOY / "systemd/streamfilter.service").read_text()
    unit = tmp_path / "streamfilter.service"
    unit.write_text(text.replace("/opt/streamfilter/bin/streamfilter", sys.executable))  # it must exist
    assert unit.name not in check(tool("systemd-analyze"), "verify", unit)


def test_every_command_line_is_one_that_run_takes():
    (container,) = load("kubernetes/deployment.yaml")["spec"]["template"]["spec"]["containers"]
    image = re.search(r"^CMD (.+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1]
    unit = re.search(
        r"^ExecStart=\S+ (.+)", (DEPLOY / "systemd/streamfilter.service").read_text(), re.MULTILINE
    )
    for name, *arguments in (container["args"], json.loads(image), shlex.split(unit[1])):
        context = typer.main.get_command(app).commands[name].make_context(name, arguments)
        assert "/etc/streamfilter/config.toml" in map(str, context.params.values())


def fits(value, hint):
    """Whether JSON has only the fields, types and choices of a model generated from Grafana's schemas."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Union:
        return any(fits(value, option) for option in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin is list:
        return isinstance(value, list) and all(fits(item, arguments[0]) for item in value)
    if origin is dict or hint.__module__ == "builtins":
        return isinstance(value, (int, float) if hint is float else origin or hint)
    if issubclass(hint, enum.Enum):
        return value in [member.value for member in hint]
    hints = typing.get_type_hints(hint)
    fields = {name.removesuffix("_val").replace("_", ""): hint for name, hint in hints.items()}
    return isinstance(value, dict) and all(
        key.lower() in fields and fits(item, fields[key.lower()]) for key, item in value.items()
    )


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_dashboards_follow_grafanas_schemas(path):
    board = json.loads(path.read_text())
    for panel in board["panels"]:
        plugin = import_module(f"grafana_foundation_sdk.models.{panel['type']}")
        assert fits(panel.pop("targets"), list[prometheus.Dataquery]), panel["title"]
        assert fits(panel["options"], plugin.Options), panel["title"]
        if custom := panel["fieldConfig"]["defaults"].get("custom"):
            assert fits(custom, plugin.FieldConfig), panel["title"]
    for annotation in board.get("annotations", {}).get("list", []):
        for key in ("step", "titleFormat", "tagKeys"):  # The Prometheus data source's own, with no schema.
            assert isinstance(annotation.pop(key), str)
    assert fits(board, dashboard.Dashboard)
    for mistake in ({"titel": "x"}, {"graphTooltip": 9}, {"panels": [{"gridPos": {"w": "wide"}}]}):
        assert not fits(board | mistake, dashboard.Dashboard)


def test_no_probe_restarts_a_pod_for_want_of_kafka():
    (container,) = load("kubernetes/deployment.yaml")["spec"]["template"]["spec"]["containers"]
    assert {container[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness")} == {"/livez"}
    config = parse_config(tomllib.loads(load("kubernetes/configmap.yaml")["data"]["config.toml"]))
    assert config.kafka.startup_timeout_ms >= 3_600_000


def test_scripts_keep_their_line_ends_in_a_clone_that_converts_them(tmp_path):
    git = [tool("git"), "-C", tmp_path, "-c", "core.autocrlf=true"]
    (tmp_path / ".gitattributes").write_bytes((ROOT / ".gitattributes").read_bytes())
    (tmp_path / "entrypoint.sh").write_bytes((DEPLOY / "entrypoint.sh").read_bytes())
    for step in ["init"], ["add", "."], ["checkout-index", "--all", "--prefix=clone/"]:
        check(*git, *step)
    assert b"\r" not in (tmp_path / "clone/entrypoint.sh").read_bytes()


def test_the_stream_dashboard_finds_a_stream_with_quotes_or_a_backslash_in_its_name(tmp_path):
    """Grafana's own escaping of a variable is wrong for both quotes, so the queries must not rely on it."""
    name, text = 'bob\'s "lab"\\1', (DEPLOY / "grafana/dashboards/stream.json").read_text()
    assert "$stream" not in text
    query = next(t["expr"] for p in json.loads(text)["panels"] for t in p["targets"] if "level{" in t["expr"])
    series = f'streamfilter_stream_level{{job="j",stream={json.dumps(name)}}}'
    case = {"expr": query.replace("$job", "j").replace("${stream:raw}", name), "exp_samples": [{"value": 7}]}
    test = {"interval": "1m", "input_series": [{"series": series, "values": "7"}], "promql_expr_test": [case]}
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [test]}))
    check(tool("promtool"), "test", "rules", tmp_path / "test.yml")
