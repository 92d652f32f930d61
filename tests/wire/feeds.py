"""Small configs and a one-call decoder for the tests of input formats."""

import json

from streamfilter.config import parse_config
from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message


def group(sensors, **more):
    variances = {"sensor_variance": 0.25, "spread_variance": 0.09, "level_variance": 0.01}
    return {"kind": "exchangeable", "trend": "level", "sensors": sensors, **variances, **more}


def config_of(models=None, limits=None, **settings):
    return parse_config({"input": settings, "limits": limits or {}, "models": models or {"m": group(2)}})


def as_record(message):
    if isinstance(message, Message):
        return message
    if isinstance(message, str):
        return Message(message.encode())
    return Message(message if isinstance(message, bytes) else json.dumps(message).encode())


def decode(*messages, **settings):
    return Decoder(config_of(**settings)).decode([as_record(message) for message in messages])


def read(*messages, parts=("stream", "t", "y"), **settings):
    decoded = decode(*messages, **settings)
    assert not decoded.dead_letters
    return [tuple(getattr(reading, part) for part in parts) for reading in decoded.readings]


def refusal(message, **settings):
    decoded = decode(message, **settings)
    assert decoded.readings == []
    (letter,) = decoded.dead_letters
    return letter
