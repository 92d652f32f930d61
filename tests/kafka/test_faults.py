"""The fault harness in short, and the proof that it notices a daemon that is not exactly-once."""

import random

import pytest

from tests.brokers import own_cluster
from tests.kafka.faults import EAGER_BROKER, WORKER_FAULTS, Harness
from tests.kafka.feeds import HealthyTelegraf
from tests.kafka.rig import NotExactlyOnce, Rig


@pytest.mark.timeout(900)
def test_every_fault_of_a_worker(rig):
    harness = Harness(rig, seed=1)
    harness.run(random.Random(1).sample(list(WORKER_FAULTS), len(WORKER_FAULTS)))
    assert {"stuck", "range"} <= {event["reason"] for event in harness.events}


@pytest.mark.timeout(900)
def test_faults_of_three_brokers(tmp_path):
    with own_cluster(3, properties=EAGER_BROKER) as cluster, Rig(cluster.bootstrap_servers, tmp_path) as rig:
        faults = [
            "a produce quota",
            "a transaction coordinator killed",
            "all brokers down at SIGTERM and at start",
        ]
        Harness(rig, cluster, seed=1).run(faults)


def test_sound_sensors_raise_no_alarm_under_the_config_of_init(rig):
    harness = Harness(rig, seed=1, feed=HealthyTelegraf)
    harness.run(
        ["kill -9 between the sends and the commit", "a stray record", "a worker joins and one leaves"]
    )
    assert harness.false_alarms == []


def test_the_harness_counts_the_alarms_of_a_config_that_is_too_strict(rig):
    class Strict(HealthyTelegraf):
        HISTORY_SECONDS = 60

        def configure(self):
            super().configure()
            next(iter(rig.config["models"].values()))["range"] = [0, 20]

    (harness := Harness(rig, feed=Strict)).run([])
    assert "range" in {event["reason"] for event in harness.false_alarms}


@pytest.mark.parametrize(
    ("mutation", "fault"),
    [
        ("no-fencing", "frozen with a batch about to be sent"),
        ("no-transactions", "a send refused inside a transaction"),
    ],
)
def test_the_harness_fails_a_daemon_that_lacks_a_safeguard(rig, mutation, fault):
    with pytest.raises(NotExactlyOnce):
        Harness(rig, mutation=mutation).run([fault])
