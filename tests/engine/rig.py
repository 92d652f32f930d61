import json

from msgspec.structs import asdict

from streamfilter.config import parse_config
from streamfilter.engine import Engine
from streamfilter.wire.reading import Decoded, Reading

GROUP = {"kind": "exchangeable", "sensors": ["a", "b", "c"], "sensor_variance": 0.25, "level_variance": 0.01}


def engine_for(model=GROUP, states=(), **tables):
    engine = Engine(parse_config({"models": {"m": model}} | tables))
    engine.restore(states)
    engine.finish_restore()
    return engine


def process(engine, *readings):
    return engine.process(Decoded([Reading(**{"stream": "s"} | r) for r in readings], range(len(readings))))


def posteriors(engine, *readings):
    result = process(engine, *readings)
    assert not result.dead_letters
    return [json.loads(value) for value in result.values]


def rows_and_events(model, readings):
    """What a stream publishes, as two lists of maps. No reading may be refused."""
    result = process(engine_for(model, output={"layout": "rows"}), *readings)
    assert not result.dead_letters
    return [json.loads(value) for value in result.values], list(map(asdict, result.events))


def alarms(events):
    return [(event["sensor"], event["reason"], event["event"]) for event in events]
