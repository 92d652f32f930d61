"""Apache Kafka on the local JVM: one or more nodes that can be stopped, killed and restarted."""

import base64
import os
import random
import re
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from streamfilter.sandbox.broker_jars import KAFKA_VERSION, NoBroker, kafka_jars

__all__ = [
    "SHORT_LIVED_JVM",
    "Cluster",
    "NoBroker",
    "Node",
    "free_ports",
    "sized_properties",
    "start_cluster",
]

SHORT_LIVED_JVM = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")
"""For a broker that does too little to repay the optimising compiler."""

_START_SECONDS = 180

# Leads the nodes' process group and waits for its pipe to close, which happens however the owner dies.
# The JVM has no handler for SIGALRM, so it ends at once, and unlike SIGKILL the janitor can outlive it.
_JANITOR = 'trap "" ALRM HUP; read -r _; kill -s ALRM 0; kill -s CONT 0; sleep 1; rm -rf "$1"'


class Node:
    """One broker. It keeps its ports and its data over restarts."""

    def __init__(self, number: int, folder: Path, ports: dict[str, int], java: list[str], group: int) -> None:
        self.id = number
        self.ports = ports
        self.log = folder / "server.log"
        self._folder = folder
        self._java = java
        self._group = group
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self, wait: bool = True) -> None:
        if not self.running:
            self._launch("kafka.Kafka", "server.properties")
        if wait:
            self.wait_until_ready()

    def stop(self) -> None:
        """Shut down in good order, handing over leaderships."""
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(timeout=30)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def restart(self) -> None:
        self.stop()
        self.start()

    def send_signal(self, number: int) -> None:
        """Signal the JVM. SIGSTOP makes a broker that is there but does not answer."""
        if self._process:
            self._process.send_signal(number)

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while b"Kafka Server started" not in self.log.read_bytes():
            if not self.running or time.monotonic() > deadline:
                raise self._failure()
            time.sleep(0.1)

    def format(self, properties: Mapping[str, object], options: Sequence[str]) -> None:
        self._folder.mkdir()
        lines = (f"{key}={value}\n" for key, value in properties.items())
        (self._folder / "server.properties").write_text("".join(lines))
        if self._launch("kafka.tools.StorageTool", "format", "-c", "server.properties", *options).wait():
            raise self._failure()

    def _launch(self, *arguments: str) -> subprocess.Popen[bytes]:
        with self.log.open("wb") as log:
            self._process = subprocess.Popen(
                [*self._java, *arguments],
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._group,
            )
        return self._process

    def _failure(self) -> NoBroker:
        text = self.log.read_text(errors="replace")
        if "UnsupportedClassVersionError" in text:
            return NoBroker("the installed Java is older than 17")
        causes = re.findall(r"^.*(?:Exception|ERROR).*$", text, re.MULTILINE) or text.splitlines()
        return NoBroker(f"the broker did not start: {' / '.join(causes[-3:])}")


class Cluster:
    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes

    @property
    def bootstrap_servers(self) -> str:
        return self.address("PLAINTEXT")

    def address(self, listener: str) -> str:
        return ",".join(f"127.0.0.1:{node.ports[listener]}" for node in self.nodes)

    def start(self) -> None:
        """Start the nodes that are down, together: none is ready without a quorum."""
        for node in self.nodes:
            node.start(wait=False)
        for node in self.nodes:
            node.wait_until_ready()

    def kill(self) -> None:
        for node in self.nodes:
            node.kill()


@contextmanager
def start_cluster(
    brokers: int = 1,
    *,
    properties: Mapping[str, object] | None = None,
    listeners: Mapping[str, str] | None = None,
    format_options: Sequence[str] = (),
    jvm_options: Sequence[str] = (),
    version: str = KAFKA_VERSION,
) -> Iterator[Cluster]:
    """Run a cluster on free loopback ports, and remove it and its data afterwards.

    `listeners` maps the names of further listeners to their security protocols, and `format_options`
    go to Kafka's storage tool (`--add-scram`, say).
    """
    java = [_java(), "-Xmx1g", "-XX:-UsePerfData", *jvm_options, "-Dlog4j2.level=INFO"]
    java += ["-cp", str(kafka_jars(version) / "*")]
    protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
    cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
    ports = free_ports()
    cluster = Cluster([])
    with workplace() as (folder, group):
        try:
            for number in range(1, brokers + 1):
                own_ports = {name: next(ports) for name in protocols}
                cluster.nodes.append(Node(number, folder / str(number), own_ports, java, group))
            for node in cluster.nodes:
                settings = {**_properties(node, cluster.nodes, protocols), **(properties or {})}
                node.format(settings, [f"--cluster-id={cluster_id}", *format_options])
            cluster.start()
            yield cluster
        finally:
            cluster.kill()


@contextmanager
def workplace() -> Iterator[tuple[Path, int]]:
    """Make a folder and a process group that are cleared even if this process is killed."""
    folder = tempfile.mkdtemp(prefix="streamfilter-kafka-")
    quiet = subprocess.DEVNULL
    command = ["/bin/sh", "-c", _JANITOR, "janitor", folder]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    ) as janitor:
        try:
            yield Path(folder), janitor.pid
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            janitor.kill()


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=os.path.join(home, "bin"))) or shutil.which("java")
    if not java:
        raise NoBroker("Java 17 or later is not installed")
    return java


def free_ports() -> Iterator[int]:
    """Yield free ports below the ephemeral range, so that no connection takes one while its node is down."""
    for port in random.SystemRandom().sample(range(12_000, 32_000), 1000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


def _properties(node: Node, nodes: list[Node], protocols: Mapping[str, str]) -> dict[str, object]:
    addresses = {name: f"{name}://127.0.0.1:{port}" for name, port in node.ports.items()}
    return {
        "process.roles": "broker,controller",
        "node.id": node.id,
        "controller.quorum.voters": ",".join(f"{n.id}@127.0.0.1:{n.ports['CONTROLLER']}" for n in nodes),
        "controller.listener.names": "CONTROLLER",
        "inter.broker.listener.name": "PLAINTEXT",
        "listeners": ",".join(addresses.values()),
        "advertised.listeners": ",".join(a for name, a in addresses.items() if name != "CONTROLLER"),
        "listener.security.protocol.map": ",".join(f"{name}:{kind}" for name, kind in protocols.items()),
        "log.dirs": "data",
        **sized_properties(len(nodes)),
    }


def sized_properties(brokers: int) -> dict[str, object]:
    """Give the settings that suit a throwaway cluster of this many brokers."""
    replicas = min(brokers, 3)
    in_sync = max(replicas - 1, 1)
    return {
        "default.replication.factor": replicas,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": replicas,
        "offsets.topic.num.partitions": brokers,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": in_sync,
        "transaction.state.log.num.partitions": brokers,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "auto.create.topics.enable": "false",
        "log.cleaner.dedupe.buffer.size": 32 * 1024 * 1024,
    }
