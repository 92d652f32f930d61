"""The fault harness: python -m tests.kafka.faults --faults 300 --from-init

Readings flow without a break while faults strike one after another. At the end, what a `read_committed`
reader saw must equal `replay` of the same readings, and no alarm may be false. The seed fixes the faults;
timing is the machine's.
"""

import argparse
import json
import multiprocessing
import random
import re
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

from confluent_kafka import KafkaException

from streamfilter.kafka.repartition.copiers import Copier
from streamfilter.sandbox.cluster import SHORT_LIVED_JVM, start_cluster
from tests.kafka.feeds import FailingRooms, HealthyTelegraf
from tests.kafka.quotas import quota
from tests.kafka.rig import Rig, wait_for
from tests.kafka.workloads import assert_in_turn

PARTITIONS = 3
BURST_SECONDS = 0.15
EAGER_BROKER = {
    "log.cleaner.backoff.ms": 2000,
    "broker.session.timeout.ms": 5000,
    "broker.heartbeat.interval.ms": 500,
}
EAGER_COMPACTION = {
    "cleanup.policy": "compact",
    "segment.ms": "4000",
    "min.cleanable.dirty.ratio": "0.01",
    "delete.retention.ms": "10000",
}


class Harness:
    def __init__(self, rig, cluster=None, seed=0, mutation="none", feed=FailingRooms):
        self.rig, self.cluster, self.mutation = rig, cluster, mutation
        self.random = random.Random(seed)
        self.feed = feed(rig)
        self.workers, self.strays, self.events, self.false_alarms = [], [], [], []
        self._done = threading.Event()
        self._newest = {}
        self._seen = 0

    def run(self, faults, report=lambda line: None):
        rig = self.rig
        rig.config["kafka"] |= {"session_timeout_ms": 3000, "transaction_timeout_ms": 5000}
        rig.config["kafka"]["startup_timeout_ms"] = 120_000
        rig.config["kafka"]["events_topic"] = events = f"{rig.name}-events"
        rig.create(rig.input, PARTITIONS)
        rig.create(rig.states, PARTITIONS, EAGER_COMPACTION)
        self.feed.configure()
        feeder = threading.Thread(target=self._feed)
        feeder.start()
        try:
            self.start_worker()
            self.start_worker()
            self.recover()
            for number, fault in enumerate(faults, start=1):
                time.sleep(self.random.random() / 5)  # Moves the fault about within a transaction.
                started = time.monotonic()
                FAULTS[fault](self)
                self.recover()
                report(f"{number}: {fault} ({time.monotonic() - started:.1f} s)")
        finally:
            self._done.set()
            feeder.join()
        self.feed.flush()
        self._wait_for_last_posteriors()
        for worker in self.workers:
            worker.stop()
        letters = [(letter.value(), letter.headers()) for letter in rig.tail(rig.dead_letters).to_end()]
        lost = [letter for letter in letters if letter[0] not in self.strays]
        assert sorted(value for value, _ in letters) == sorted(self.strays), (len(lost), lost[:9])
        fed = [record.value() for record in rig.tail(rig.input).to_end() if record.value() not in self.strays]
        self.events = [json.loads(record.value()) for record in rig.tail(events).to_end()]
        self.false_alarms = self.feed.check(map(json.loads, fed), rig.posteriors(), self.events)
        assert_in_turn(self.events)

    def _feed(self):
        while not self._done.wait(BURST_SECONDS):
            self.feed.send_burst()

    def _wait_for_posteriors_of(self, t):
        """Until every partition has put out a reading of the time `t` or later."""
        tail = self.rig.tail(self.rig.output)

        def arrived():
            assert all(worker.process.poll() is None for worker in self.workers), self.rig.logs()
            records = tail.poll()
            self._newest |= {record.partition(): record for record in records[self._seen :]}
            self._seen = len(records)
            times = [json.loads(record.value())["t"] for record in self._newest.values()]
            return len(times) == PARTITIONS and min(times) >= t

        wait_for(arrived, lambda: f"posteriors on every partition:\n{self.rig.logs()}")

    def _wait_for_last_posteriors(self):
        """Each stream's last one. Waiting for their number would turn a loss into a mere timeout."""
        awaited, tail = self.feed.last_times(), self.rig.tail(self.rig.output)
        wait_for(
            lambda: awaited <= {json.loads(record.value())["t"] for record in tail.poll()},
            lambda: f"every stream's last posterior:\n{self.rig.logs()}",
        )

    def recover(self):
        def shared_out():
            given = [worker.partitions for worker in self.workers]
            return None not in given and sorted(n for own in given for n in own) == list(range(PARTITIONS))

        wait_for(shared_out, lambda: f"the group to settle:\n{self.rig.logs()}")
        self._wait_for_posteriors_of(self.feed.now())

    def start_worker(self, fault=None):
        if fault:
            (self.rig.folder / "newcomer").write_text(fault)
        self.workers.append(self.rig.start(mutation=self.mutation))
        if fault:
            self.workers[-1].wait_for_log(f"sabotage: {fault}")
        return self.workers[-1]

    def busy_worker(self):
        return self.random.choice([worker for worker in self.workers if worker.partitions])

    def order(self, worker, fault):
        """Have a worker sabotage itself, and wait until it has."""
        draft, path = self.rig.folder / "order", self.rig.folder / str(worker.process.pid)
        draft.write_text(fault)
        draft.rename(path)
        wait_for(lambda: not path.exists(), lambda: f"the fault {fault!r}:\n{self.rig.logs()}")

    def retire(self, worker, how):
        self.workers.remove(worker)
        how()

    # Faults of workers

    def kill(self, point=None):
        worker = self.busy_worker()
        if point:
            self.order(worker, f"kill {point}")
        self.retire(worker, worker.kill)
        self.start_worker()

    def kill_in_restore(self):
        worker = self.start_worker("kill in a restore")
        self.retire(worker, worker.kill)

    def freeze(self, point=None):
        worker = self.busy_worker()
        if point:
            self.order(worker, f"freeze {point}")
        else:
            worker.process.send_signal(signal.SIGSTOP)
        self.workers.remove(worker)
        self.recover()
        joins = worker.log.count("with partitions")
        worker.process.send_signal(signal.SIGCONT)
        worker.wait_for_log("with partitions", times=joins + 1)
        self.workers.append(worker)

    def sabotage(self, fault):
        self.order(self.busy_worker(), fault)

    def join_and_leave(self, joining):
        for _ in range(joining):
            self.start_worker()
        self.recover()
        for worker in self.random.sample(self.workers, joining):
            self.retire(worker, worker.stop)

    def revoke_in_restore(self):
        slow = self.start_worker("stall a restore")
        joins = slow.log.count("with partitions")
        other = self.workers[0]
        self.retire(other, other.stop)
        slow.wait_for_log("with partitions", times=joins + 1)
        (self.rig.folder / str(slow.process.pid)).touch()  # Lets the restore go on, if it is still wanted.

    def take_over_from_standby(self):
        self.rig.config["kafka"]["standby"] = True
        spare = self.start_worker()
        self.rig.config["kafka"]["standby"] = False
        self.recover()
        spare.wait_for_log("standing by")
        for worker in self.workers[:-1]:
            self.retire(worker, worker.kill)
        spare.wait_for_log("from standby")
        self.start_worker()

    # Faults of other clients

    def stray(self):
        """A record on another partition than its stream's. With repartitioning, one that has no stream."""
        number = self.random.randrange(PARTITIONS)
        key = None if self.rig.settings.repartition else f"s{number}"
        self.strays.append(json.dumps({"t": len(self.rig.sent), "y": {"a": len(self.strays)}}).encode())
        value = self.strays[-1] = self.strays[-1] if key else self.strays[-1][1:]
        self.rig.produce(value, key=key, partition=(number + 1) % PARTITIONS)
        self.rig.wait_for_records(self.rig.dead_letters, len(self.strays))

    def throttle(self, **limit):
        def waited():
            pages = "".join(worker.get("/metrics") for worker in self.workers)
            return sum(map(float, re.findall(r"^streamfilter_throttled_seconds_total\S* (\S+)", pages, re.M)))

        before = waited()
        with quota(self.rig.settings, **limit):
            wait_for(lambda: waited() > before + 1, lambda: f"throttling:\n{self.rig.logs()}")

    def abort_input(self, meanwhile=None):
        other = self.rig.transactional_producer()
        other.begin_transaction()
        for partition in range(PARTITIONS):
            other.produce(self.rig.input, b'{"y": [99, 99, 99]}', key=f"s{partition}", partition=partition)
        other.flush()
        if meanwhile:
            meanwhile(self)
            self.workers[-1].wait_for_log("restored")
        other.abort_transaction()

    # Faults of brokers

    def leader_of(self, topic, partition):
        def leader():
            with suppress(KafkaException):
                partitions = self.rig.admin.list_topics(topic, timeout=10).topics[topic].partitions
                return partitions and max(partitions[partition % len(partitions)].leader, 0)

        return self.cluster.nodes[wait_for(leader, f"a leader of {topic}") - 1]

    @contextmanager
    def between_commits(self):
        """For losing every broker. Transactions may be open, but none is decided and awaiting its markers.

        Kafka 4.4 drops the markers for a partition that has no leader, and that transaction then hangs.
        """
        for worker in self.workers:
            worker.process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        yield
        for worker in self.workers:
            worker.process.send_signal(signal.SIGCONT)

    def lose(self, node, how="kill"):
        """With three brokers the work must go on while the node is away."""
        frozen = how == "freeze"
        with self.between_commits() if len(self.cluster.nodes) == 1 else nullcontext():
            node.send_signal(signal.SIGSTOP) if frozen else getattr(node, how)()
        if len(self.cluster.nodes) > 1:
            self.recover()
        elif frozen:
            self.workers[0].wait_for_log("lost contact", self.workers[0].log.count("lost contact") + 1)
        node.send_signal(signal.SIGCONT) if frozen else node.start()
        wait_for(self._replicated, "every replica to be in sync")

    def _replicated(self):
        with suppress(KafkaException):
            topics = self.rig.admin.list_topics(timeout=10).topics.values()
            return all(len(p.isrs) == len(p.replicas) for topic in topics for p in topic.partitions.values())

    def lose_any(self, how):
        self.lose(self.random.choice(self.cluster.nodes), how)

    def lose_leader(self):
        settings = self.rig.settings
        routing = [settings.repartitioned, settings.router_states] * settings.repartition
        topic = self.random.choice([self.rig.input, self.rig.output, self.rig.states, *routing])
        self.lose(self.leader_of(topic, self.random.randrange(PARTITIONS)))

    def lose_group_coordinator(self):
        self.lose(self.leader_of("__consumer_offsets", java_hash(self.rig.name)))

    def lose_transaction_coordinator(self):
        settings = self.rig.settings
        name = settings.transactional_id(
            self.random.choice([*range(PARTITIONS), *[Copier().name] * settings.repartition])
        )
        self.lose(self.leader_of("__transaction_state", java_hash(name)))

    def outage(self):
        """Every broker dies. One worker is stopped and another started while they are down."""
        with self.between_commits():
            self.cluster.kill()
        worker = self.busy_worker()
        self.retire(worker, worker.stop)
        self.start_worker().wait_for_log("cannot reach a Kafka broker")
        self.cluster.start()
        wait_for(self._replicated, "every replica to be in sync")

    def long_outage(self):
        """Long enough for a stream to be silent. The workers stay up, and are back before the producer."""
        with self.between_commits():
            self.cluster.kill()
        time.sleep(45)
        self.cluster.start()
        wait_for(self._replicated, "every replica to be in sync")


def java_hash(text):
    """How Kafka chooses the partition whose leader coordinates a group or a transactional id."""
    value = 0
    for character in text:
        value = (31 * value + ord(character) + 2**31) % 2**32 - 2**31
    return abs(value)


WORKER_FAULTS = {
    "kill -9 at a random moment": Harness.kill,
    "kill -9 between the sends and the commit": partial(Harness.kill, point="before the commit"),
    "kill -9 just after a commit": partial(Harness.kill, point="after the commit"),
    "kill -9 in mid-restore": Harness.kill_in_restore,
    "frozen past the session at a random moment": Harness.freeze,
    "frozen with a batch about to be sent": partial(Harness.freeze, point="before a transaction"),
    "frozen with a transaction open": partial(Harness.freeze, point="before the commit"),
    "a worker joins and one leaves": partial(Harness.join_and_leave, joining=1),
    "more workers than partitions": partial(Harness.join_and_leave, joining=2),
    "revocation in mid-restore": Harness.revoke_in_restore,
    "a send refused inside a transaction": partial(Harness.sabotage, fault="corrupt a send"),
    "a commit that times out, not applied": partial(Harness.sabotage, fault="lose a commit"),
    "a commit that times out, applied": partial(Harness.sabotage, fault="lose a commit's answer"),
    "a warm standby takes over": Harness.take_over_from_standby,
    "a stray record": Harness.stray,
    "an aborted transaction in the input": Harness.abort_input,
    "kill -9 while an input transaction is open": partial(Harness.abort_input, meanwhile=Harness.kill),
}
BROKER_FAULTS = {
    "a produce quota": partial(Harness.throttle, producer_byte_rate=50_000),
    "a fetch quota": partial(Harness.throttle, consumer_byte_rate=3000),
    "a request quota": partial(Harness.throttle, request_percentage=0.5),
    "a broker restarted": partial(Harness.lose_any, how="stop"),
    "a broker frozen": partial(Harness.lose_any, how="freeze"),
    "a partition's leader killed": Harness.lose_leader,
    "the group coordinator killed": Harness.lose_group_coordinator,
    "a transaction coordinator killed": Harness.lose_transaction_coordinator,
    "all brokers down at SIGTERM and at start": Harness.outage,
}
LONG_OUTAGE = "all brokers down for 45 s"
FAULTS = WORKER_FAULTS | BROKER_FAULTS | {LONG_OUTAGE: Harness.long_outage}


def schedule(count, seed, ratio):
    """Shuffled rounds, so that every kind comes up. Broker faults are slow, and come less often."""
    shuffler, faults = random.Random(seed), []
    while len(faults) < count:
        kinds = [*WORKER_FAULTS] * ratio + [*BROKER_FAULTS]
        faults += shuffler.sample(kinds, len(kinds))
    return faults[:count]


def run_one(options, job, faults):
    """Run some of the faults on a cluster of their own. Returns the readings, events and false alarms."""
    with (
        start_cluster(options.brokers, properties=EAGER_BROKER, jvm_options=SHORT_LIVED_JVM) as cluster,
        tempfile.TemporaryDirectory() as folder,
        Rig(cluster.bootstrap_servers, Path(folder)) as rig,
    ):
        rig.config["kafka"]["repartition"] = options.repartition
        feed = HealthyTelegraf if options.from_init else FailingRooms
        harness = Harness(rig, cluster, options.seed + job, feed=feed)
        harness.run(faults, report=partial(print, f"job {job}, fault", file=sys.stderr))
    return len(rig.sent), len(harness.events), harness.false_alarms


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--brokers", type=int, choices=[1, 3], default=3)
    parser.add_argument("--jobs", type=int, default=1, help="clusters that share the faults, side by side")
    parser.add_argument("--ratio", type=int, default=2, help="each worker's fault, to each broker's")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repartition", action="store_true", help="send the readings through that step")
    parser.add_argument("--from-init", action="store_true", help="sound sensors, under the config of `init`")
    options = parser.parse_args()
    faults, jobs = schedule(options.faults, options.seed, options.ratio), range(options.jobs)
    if options.from_init:
        faults[len(faults) // 2] = LONG_OUTAGE
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        outcomes = pool.map(partial(run_one, options), jobs, [faults[job :: options.jobs] for job in jobs])
        readings, events, alarms = zip(*outcomes, strict=True)
    print("| Fault | Times |\n|---|--:|", *(f"| {one} | {faults.count(one)} |" for one in FAULTS), sep="\n")
    counts = f"{options.faults} faults, {sum(readings):,} readings, {sum(events):,} events"
    print(f"\n{counts}: none lost, repeated, reordered or changed.")
    false_alarms = [alarm for own in alarms for alarm in own]
    print(f"{len(false_alarms)} false alarms.", *false_alarms[:20], sep="\n")
    sys.exit(bool(false_alarms))


if __name__ == "__main__":
    main()
