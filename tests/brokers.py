"""Fixtures that run Apache Kafka. Without it a test skips with the reason; in CI it fails."""

import os
from contextlib import ExitStack, contextmanager

import pytest

from streamfilter.sandbox.broker import NoBroker, start_broker
from streamfilter.sandbox.broker_jars import KAFKA_VERSION
from streamfilter.sandbox.cluster import SHORT_LIVED_JVM, start_cluster

VERSION = os.environ.get("TEST_KAFKA_VERSION", KAFKA_VERSION)
OLDER_VERSION = "3.9.1"


@contextmanager
def required(starting):
    with ExitStack() as stack:
        try:
            started = stack.enter_context(starting)
        except NoBroker as reason:
            if os.environ.get("CI"):
                pytest.fail(f"CI must run the Kafka tests: {reason}", pytrace=False)
            pytest.skip(f"KAFKA TESTS NOT RUN: {reason}")
        yield started


def own_cluster(brokers=1, **options):
    """A cluster for a test that stops brokers or needs other settings; takes `start_cluster`'s options."""
    return required(start_cluster(brokers, **{"jvm_options": SHORT_LIVED_JVM, "version": VERSION, **options}))


@pytest.fixture(scope="session")
def broker():
    """One broker for the whole session: use topics and groups of your own, and leave it running."""
    with required(start_broker(VERSION)) as started:
        yield started


def pytest_configure(config):
    config.addinivalue_line("markers", "broker: uses the session's Kafka broker")


def pytest_itemcollected(item):
    if "broker" in item.fixturenames:
        item.add_marker("broker")
