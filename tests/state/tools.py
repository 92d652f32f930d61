"""The daemon and `replay`, driven alike."""

import json

import msgpack
import tomlkit

from streamfilter.files.sqlite_store import Store
from streamfilter.state.record import FORMAT
from tests.files.commands import call
from tests.kafka.rig import GREENHOUSE


def succeed(*arguments):
    outcome = call(*arguments)
    assert outcome.code == 0, outcome.err
    return outcome


def refusal(*arguments, code=2):
    outcome = call(*arguments)
    assert outcome.code == code, outcome
    return outcome.err


def as_newer(state):
    return msgpack.packb([FORMAT + 1, *msgpack.unpackb(state)[1:], "more"])


class Backfill:
    """A database of `replay`."""

    def __init__(self, folder, name="states"):
        self.folder = folder
        self.database = folder / f"{name}.db"
        self.model = dict(GREENHOUSE)
        self.at = ["--state", self.database]

    @property
    def config(self):
        path = self.folder / "backfill.toml"
        path.write_text(tomlkit.dumps({"models": {"greenhouse": self.model}}))
        return path

    def write(self, batch, name="history.jsonl"):
        path = self.folder / name
        path.write_text("".join(json.dumps(reading) + "\n" for reading in batch))
        return path

    def replay(self, batch, name="history.jsonl"):
        return call("replay", "-c", self.config, self.write(batch, name), *self.at)

    def export(self):
        path = self.database.with_suffix(".export")
        path.write_text(succeed("state", "export", *self.at).out)
        return path

    def stored(self):
        with Store(self.database, write=False) as store:
            return dict(store.list())

    def overwrite(self, key, value):
        with Store(self.database) as store:
            store.put([(key, value)])
            store.commit()
