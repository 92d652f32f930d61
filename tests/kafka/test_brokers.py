"""An older Kafka, and a cluster that loses what it has acknowledged."""

import re

import pytest
from confluent_kafka.admin import NewTopic

from tests.brokers import OLDER_VERSION, own_cluster
from tests.kafka.faults import EAGER_BROKER, Harness
from tests.kafka.rig import Rig, readings, wait_for
from tests.state.tools import succeed


@pytest.mark.timeout(900)
def test_exactly_once_on_the_older_kafka(tmp_path):
    with own_cluster(version=OLDER_VERSION) as cluster, Rig(cluster.bootstrap_servers, tmp_path) as rig:
        assert f"Kafka version: {OLDER_VERSION}" in cluster.nodes[0].log.read_text()
        faults = ["frozen with a transaction open", "an aborted transaction in the input"]
        Harness(rig, cluster).run(faults)


@pytest.mark.timeout(900)
def test_an_input_truncated_by_an_unclean_election_is_noticed_and_the_remedy_works(tmp_path):
    """The new leader's log is longer than our offset, so only the leader epochs show the loss."""
    with (
        own_cluster(3, properties=EAGER_BROKER) as cluster,
        Rig(cluster.bootstrap_servers, tmp_path, mutation="none") as rig,
    ):
        first, second, _ = cluster.nodes
        configs = {"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}
        topic = NewTopic(rig.input, 1, replica_assignment=[[1, 2]], config=configs)
        rig.admin.create_topics([topic])[rig.input].result()
        rig._partitions[rig.input] = 1
        for name in (rig.output, rig.dead_letters):  # With the input's two replicas, they would stop with it.
            rig.create(name)
        for name in (rig.states, rig.settings.claims):
            rig.create(name, configs={"cleanup.policy": "compact"})
        rig.send(readings(12))
        worker = rig.start()
        rig.catch_up()
        second.stop()
        rig.send(readings(12, start=12))
        rig.catch_up()
        worker.stop()
        first.stop()
        second.start()
        rig.producer = rig.new_producer()  # The old one's sequence numbers would show the loss, and stop it.
        rig.send(readings(30, start=24))
        first.start()

        error = rig.start().error()
        assert "offsets 12 to 23" in error and "unclean leader election" in error
        wait_for(lambda: not rig.admin.describe_consumer_groups([rig.name])[rig.name].result().members, "it")
        succeed(*re.search("`streamfilter (.*)`", error)[1].split(), "-c", rig.write_config())
        rig.start()
        rig.finish()
