"""`streamfilter demo`, run as a user runs it, from a folder outside the checkout."""

import io
import os
import re
import signal
import socket
import subprocess
import sys
from asyncio import run, sleep
from contextlib import contextmanager
from pathlib import Path

import pytest
from rich.console import Console

from streamfilter.engine import Engine
from streamfilter.sandbox.display import Board
from streamfilter.sandbox.pipelines import first_to_end
from streamfilter.sandbox.simulator import FAULTS, Simulator, demo_config
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message
from tests.monitor.rig import Client, missing, started, worker


@contextmanager
def demo(tmp_path, *arguments, program=("-m", "streamfilter"), **variables):
    """Checks afterwards that it ended well and left nothing behind."""
    scratch, log = tmp_path / "scratch", tmp_path / "log"
    scratch.mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "TMPDIR": str(scratch),
        "STREAMFILTER_HTTP__LISTEN": "127.0.0.1:0",
    }
    command = [sys.executable, *program, "demo", *arguments]
    with started(command, log, cwd=tmp_path, env=environment | variables) as process:
        yield process
        assert process.wait(120) == 0, log.read_text()
    assert "Traceback" not in log.read_text()
    assert list(scratch.iterdir()) == []
    for port in re.findall(r"(?:Kafka at |http://)127.0.0.1:(\d+)", log.read_text()):
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))


@pytest.fixture
def no_broker(tmp_path):
    return {"PATH": str(tmp_path), "JAVA_HOME": "", "DOCKER_HOST": f"unix://{tmp_path}/none"}


def test_on_kafka_it_names_the_failing_sensor_and_stops_on_ctrl_c(tmp_path):
    with demo(tmp_path, STREAMFILTER_KAFKA__INPUT_TOPIC="meant-for-production") as process:
        if reason := process.wait_for(r"through Kafka|No broker: (.*)")[1]:
            missing(f"Apache Kafka ({reason})")
        client = Client(process.wait_for(r"Status page +(\S+)/\n")[1])
        truth, mean = process.wait_for(r"greenhouse/2 .* truth +(\S+) +level +(\S+) .*roof: outlier").groups()
        assert float(mean) == pytest.approx(float(truth), abs=0.6)
        assert client.get("/readyz").status == 200
        assert client.scrape().value("streams") == 8
        process.send_signal(signal.SIGINT)


def test_without_a_broker_it_says_so_and_takes_another_port_if_need_be(tmp_path, no_broker):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with demo(tmp_path, "--seconds", "1", STREAMFILTER_HTTP__LISTEN=address, **no_broker) as process:
            process.wait_for(r"No broker: .*Java.*\nRunning the embedded engine with SQLite")
            assert process.wait_for(r"Metrics +http://(\S+)/metrics")[1] != address
            process.wait_for(r"\d+ readings, ")


@pytest.mark.parametrize("moment", ["Loading the filter", "greenhouse/1 +step"])
def test_sigterm_cleans_up_at_any_moment(tmp_path, no_broker, moment):
    with demo(tmp_path, **no_broker) as process:
        process.wait_for(moment)
        process.terminate()


def signalled(number, place):
    """The program, with a signal that arrives in code whose exceptions Python prints and drops."""
    owner, name = {
        "compiler": ("numba.core.codegen.JITCodeLibrary", "_object_getbuffer_hook"),
        "finaliser": ("streamfilter.sandbox.demo", "start_broker"),
    }[place]
    script = f"""
import pkgutil, signal, weakref
from streamfilter.cli import main
owner = pkgutil.resolve_name({owner!r})
original = owner.{name}
def signalling(*arguments):
    weakref.finalize(set(), signal.raise_signal, {number})
    return original(*arguments)
owner.{name} = signalling
main()
"""
    return "-c", script


@pytest.mark.parametrize("place", ["compiler", "finaliser"])
def test_a_signal_in_a_callback_stops_it_quietly(tmp_path, no_broker, place):
    with demo(tmp_path, program=signalled(signal.SIGTERM, place), **no_broker):
        pass


def test_ctrl_c_in_the_compiler_stops_a_file_command_too(tmp_path):
    (tmp_path / "in.jsonl").write_text('{"stream": "a", "y": 1}\n')
    (tmp_path / "c.toml").write_text('[models.a]\nkind = "dlm"\nF = 1\nG = 1\nV = 1\nW = 1\n')
    command = [sys.executable, *signalled(signal.SIGINT, "compiler"), "replay", "-c", "c.toml", "in.jsonl"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, "", "")


def simulated(steps):
    simulator = Simulator()
    samples = [sample for step in range(steps) for sample in simulator.step(1.7e9 + step)]
    return samples, Decoder(demo_config()).decode([Message(sample.message) for sample in samples])


def test_the_simulated_faults_and_no_others_are_found():
    with worker(demo_config({"STREAMFILTER_HTTP__LISTEN": "127.0.0.1:0"})) as w:
        w.process(simulated(228)[1].readings)
        scrape = w.scrape()
    reasons = {"jumps": "outlier", "is stuck": "stuck", "drifts": "drift", "is silent": "silent"}
    found = {s.labels["stream"]: (s.labels["sensor"], s.labels["reason"]) for s in scrape.find("alarm")}
    assert found == {stream: (fault.sensor, reasons[fault.kind]) for stream, fault in FAULTS.items()}


def test_the_table_fits_80_columns_and_its_score_is_right():
    samples, decoded = simulated(2000 + 200)
    board, console = (
        Board(),
        Console(file=io.StringIO(), width=80, force_terminal=True, force_interactive=True),
    )
    board.expect([sample for sample in samples if sample.stream != "greenhouse/7"])  # Its drift is a bias.
    engine = Engine(demo_config())
    result = engine.process(decoded)
    for message in (*result.values, *engine.encode_events(result.events)[1]):
        board.receive(message)
    run(first_to_end(board.show(console), sleep(0)))
    assert "…" not in console.file.getvalue()
    assert "north: stuck" in console.file.getvalue()
    covered, error = re.search(r"(\d+)% .*\nRMS error (\S+)", board.score()).groups()
    assert 94 <= int(covered) <= 98  # The band also allows for lasting errors, which these sensors lack.
    # The steady state of a local level with W = 0.01 and V = 0.2 / 5 has a standard deviation of 0.125.
    assert float(error) == pytest.approx(0.125, abs=0.015)
