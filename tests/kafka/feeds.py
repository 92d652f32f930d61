"""What flows through the fault harness, and what must come of it."""

import json
import random
import time
import tomllib

from confluent_kafka import Producer

from tests.files.commands import call
from tests.kafka.rig import PATIENCE, NotExactlyOnce, assert_same, by_stream
from tests.kafka.workloads import WHOLE, failing_rooms


class FailingRooms:
    """Keyed readings whose sensors fail and recover. Their times are their numbers."""

    def __init__(self, rig):
        self.rig = rig

    def configure(self):
        self.rig.config |= {"models": {"rooms": WHOLE}, "output": {"layout": "rows"}}

    def send_burst(self):
        """New streams keep appearing, so that claims are made under faults too."""
        start = len(self.rig.sent)
        self.rig.send(failing_rooms(30, 3 * (10 + start // 3000), start), flush=False)
        self.rig.producer.poll(0)

    def flush(self):
        self.rig.flush()

    def now(self):
        return len(self.rig.sent)

    def last_times(self):
        return set({reading["stream"]: reading["t"] for reading in self.rig.sent}.values())

    def check(self, fed, rows, events):
        """Hold the rows and the events to `replay`'s. Returns the false alarms."""
        assert by_stream(fed) == by_stream(self.rig.sent), "the test's own producer has failed"
        replayed = self.rig.folder / "events.jsonl"
        assert_same(rows, self.rig.replay(self.rig.sent, "--layout", "rows", "--events", replayed))
        assert_same(events, map(json.loads, replayed.read_text().splitlines()))
        return []


class HealthyTelegraf:
    """200 sound sensors at 1 Hz, as Telegraf sends them: unkeyed, and stamped with their own times.

    The config is the one that `init` writes. Every alarm is a false one.
    """

    ROOMS, SENSORS, HISTORY_SECONDS = 50, 4, 180

    def __init__(self, rig):
        self.rig, self._random = rig, random.Random(0)
        self._levels = [self._random.uniform(15, 25) for _ in range(self.ROOMS)]
        self._start_ms = 1000 * (int(time.time()) - self.HISTORY_SECONDS)
        options = {key: rig.client_options[key] for key in ("bootstrap.servers", "log_level")}
        self._producer = Producer(options | {"enable.idempotence": True})  # As slow to retry as a user's.

    def configure(self):
        rig = self.rig
        self.send_burst()
        self.flush()
        proposed = call("init", "--topic", rig.input, "--bootstrap-servers", rig.settings.bootstrap_servers)
        assert proposed.code == 0, proposed.err
        tables = tomllib.loads(proposed.out)
        assert tables["kafka"]["repartition"]
        rig.config = tables | {
            "kafka": rig.config["kafka"] | {"repartition": True},
            "http": rig.config["http"],
        }

    def send_burst(self):
        """Send all that has fallen due, waiting for each thousand. The sensors take turns."""
        while (t_ms := self._start_ms + 5 * len(self.rig.sent)) <= 1000 * time.time():
            sensor, room = divmod(len(self.rig.sent) % (self.ROOMS * self.SENSORS), self.ROOMS)
            self._levels[room] += self._random.gauss(0, 0.005)
            value = round(self._levels[room] + 0.05 * sensor + self._random.gauss(0, 0.1), 3)
            tags = {"host": "gateway", "room": f"room{room}", "sensor": f"room{room}-{sensor}"}
            message = {"fields": {"temperature": value}, "name": "climate", "tags": tags, "timestamp": t_ms}
            partition = self._random.randrange(3)
            self._producer.produce(self.rig.input, json.dumps(message), partition=partition, timestamp=t_ms)
            self.rig.sent.append(message)
            if len(self._producer) >= 1000:
                self.flush()
        self._producer.poll(0)

    def flush(self):
        assert self._producer.flush(PATIENCE) == 0

    def now(self):
        return time.time()

    def last_times(self):
        return {message["timestamp"] / 1000 for message in self.rig.sent[-self.ROOMS * self.SENSORS :]}

    def check(self, fed, rows, events):
        """Each reading has one row, which is `replay`'s for the order that live records happened to take."""
        sent = {message["timestamp"] / 1000: message for message in self.rig.sent}
        assert sorted(one["timestamp"] / 1000 for one in fed) == list(sent), (
            "the test's own producer has failed"
        )
        if sorted(row["t"] for row in rows) != list(sent):
            raise NotExactlyOnce(
                f"{len(rows)} rows of {len({row['t'] for row in rows})} of {len(sent)} readings"
            )
        path = self.rig.folder / "readings.jsonl"
        path.write_text("".join(json.dumps(sent[row["t"]]) + "\n" for row in rows))
        assert_same(rows, call("replay", "-c", self.rig.write_config(), path).posteriors)
        return [event for event in events if event["event"] == "raised"]
