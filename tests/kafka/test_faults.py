"""The fault harness in short, and the proof that it notices a daemon that is not exactly-once."""

import random

import pytest

from tests.brokers import own_cluster
from tests.kafka.faults import EAGER_BROKER, WORKER_FAULTS, Harness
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
