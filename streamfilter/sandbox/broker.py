"""A throwaway Apache Kafka for the demo, the tests and the benchmarks."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

from streamfilter.sandbox.broker_jars import KAFKA_VERSION
from streamfilter.sandbox.cluster import (
    SHORT_LIVED_JVM,
    NoBroker,
    free_ports,
    sized_properties,
    start_cluster,
)

__all__ = ["Broker", "NoBroker", "start_broker"]


class Broker(Protocol):
    @property
    def bootstrap_servers(self) -> str: ...


class _Container(NamedTuple):
    bootstrap_servers: str


@contextmanager
def start_broker(version: str = KAFKA_VERSION) -> Iterator[Broker]:
    """Run one broker on loopback: in a container where a Docker engine runs, else on the local JVM.

    Raises `NoBroker` with both reasons when neither is possible.
    """
    with ExitStack() as stack:
        broker: Broker
        try:
            broker = _start_container(stack, version)
        except NoBroker as no_container:
            try:
                broker = stack.enter_context(start_cluster(jvm_options=SHORT_LIVED_JVM, version=version))
            except NoBroker as no_jvm:
                raise NoBroker(f"cannot start Apache Kafka: {no_container}, and {no_jvm}") from None
        yield broker


def _start_container(stack: ExitStack, version: str) -> Broker:
    try:
        from testcontainers.core.container import DockerContainer
        from testcontainers.core.docker_client import DockerClient
        from testcontainers.core.wait_strategies import LogMessageWaitStrategy
    except ImportError:
        raise NoBroker("testcontainers (the demo extra) is not installed") from None
    try:
        DockerClient().client.ping()
    except Exception:  # The Docker client lets the errors of several transports through.
        raise NoBroker("no Docker engine is running") from None
    port = next(free_ports())
    published: Any = ("127.0.0.1", port)  # A bare number would be published on every interface.
    try:
        container = DockerContainer(f"apache/kafka:{version}", env=container_environment(port))
        container.ports[f"{port}/tcp"] = published
        container.waiting_for(LogMessageWaitStrategy("Kafka Server started").with_startup_timeout(180))
        stack.callback(container.stop)
        container.start()
    except Exception as error:
        raise NoBroker(f"its container did not start ({error})") from None
    return _Container(f"127.0.0.1:{port}")


def container_environment(port: int) -> dict[str, str]:
    """Give the settings of a lone broker as the image takes them. It has the same port inside and out."""
    properties = {
        "node.id": 1,
        "process.roles": "broker,controller",
        "controller.quorum.voters": "1@127.0.0.1:9093",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"PLAINTEXT://:{port},CONTROLLER://127.0.0.1:9093",
        "advertised.listeners": f"PLAINTEXT://127.0.0.1:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        **sized_properties(1),
    }
    return {f"KAFKA_{key.upper().replace('.', '_')}": str(value) for key, value in properties.items()}
