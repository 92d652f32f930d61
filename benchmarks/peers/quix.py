"""Quix Streams and filterpy, exactly once, with state in Quix's store and its changelog."""

import gc
import sys
from typing import Any

import numpy as np
from quixstreams import Application, State

from benchmarks.peers import filterpy_room
from benchmarks.peers.filterpy_step import START, advance


def step(reading: dict[str, Any], store: State) -> dict[str, Any]:
    stored = store.get("state")
    state = (stored[0], np.array(stored[1]), np.array(stored[2])) if stored else START
    (count, mean, covariance), posterior = advance(state, reading)
    store.set("state", [count, mean.tolist(), covariance.tolist()])
    return posterior


def room_step(message: dict[str, Any], store: State) -> dict[str, Any]:
    room = filterpy_room.START
    if stored := store.get("state"):
        room = filterpy_room.Room(stored[0], stored[1], stored[2], np.array(stored[3]), np.array(stored[4]))
    room, row = filterpy_room.advance(room, message)
    store.set("state", [*room[:3], room.mean.tolist(), room.covariance.tolist()])
    return row


def main(servers: str, source: str, name: str, folder: str, work: str) -> None:
    app = Application(
        servers,
        consumer_group=name,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=1.0,
        state_dir=folder,
        producer_extra_config={"linger.ms": 100, "batch.size": 1_000_000},
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        loglevel="WARNING",
    )
    frame = app.dataframe(app.topic(source))
    if work == "telegraf":
        frame = frame.filter(lambda message: message["name"] == "climate")
    frame.apply(room_step if work == "telegraf" else step, stateful=True).to_topic(app.topic(name))
    gc.freeze()
    gc.set_threshold(200_000)
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:6])
