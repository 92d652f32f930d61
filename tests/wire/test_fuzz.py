"""No bytes make the decoder raise, and a record's result is its own."""

import json

import msgpack
import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamfilter.wire.input.decoder import Decoder
from streamfilter.wire.reading import Message
from tests.wire.feeds import config_of, read

seeded = settings(
    max_examples=120, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

NAMES = ["stream", "y", "t", "x", "variance", "matrices", "received", "id", "v", "n", "bn", "bt", "metrics"]
numbers = st.floats() | st.integers(-(2**63), 2**64 - 1)
words = st.sampled_from(["", "a", "1.5", "nan", "inf", "2025-12-21T12:00Z", "0001-01-01T00:00+23:59"])
scalars = numbers | words | st.none() | st.booleans() | st.text(max_size=3)
trees = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES), inner, max_size=4),
    max_leaves=8,
)
native = st.fixed_dictionaries(
    {"y": numbers | st.lists(numbers | st.none(), max_size=3) | trees},
    optional={"stream": scalars, "t": scalars, "x": trees, "variance": numbers},
)
renamed = st.fixed_dictionaries({"v": scalars, "id": scalars}, optional={"n": scalars, "t": scalars})
encoders = st.sampled_from([msgpack.packb, lambda tree: json.dumps(tree).encode()])
sound = st.builds(lambda encode, tree: encode(tree), encoders, native | renamed | trees)
damaged = st.builds(
    lambda value, at, patch: value[:at] + patch + value[at + 1 :],
    sound,
    st.integers(0, 30),
    st.binary(max_size=2),
)
influx_like = st.text('mv1.ei ,="\\\n#t-', max_size=30).map(lambda text: f"m{text}".encode())
records = st.builds(
    Message,
    sound | damaged | influx_like | st.binary(max_size=20),
    st.sampled_from([None, b"", b"key", b"\xff"]),
    st.sampled_from([None, -1, 1766318400500]),
)

SETTINGS = [
    {},
    {"stream": "n", "sensor": "id", "values": "v", "time_unit": "ms"},
    {"stream": ["n", "@key"], "values": ["v.0", "x.y"], "time": ["t", "id", "n"], "time_zone": "Asia/Tokyo"},
    {"format": "senml"},
    {"format": "influx"},
]


def outcome(decoded, position):
    pairs = zip(decoded.readings, decoded.record_index, strict=True)
    readings = [msgspec.structs.astuple(reading) for reading, at in pairs if at == position]
    return repr(readings), [letter[1:] for letter in decoded.dead_letters if letter.position == position]


@pytest.mark.parametrize("table", SETTINGS)
@seeded
@given(batch=st.lists(records, min_size=1, max_size=4))
def test_any_record_gives_the_same_in_any_batch_and_by_either_path(table, batch):
    together = Decoder(config_of(**table)).decode(batch * 16)
    general = Decoder(config_of(**table))
    for position, record in enumerate(batch):
        assert outcome(together, position) == outcome(general.decode([record]), 0)
    for letter in together.dead_letters:
        assert len(letter.detail.encode()) < 1000
    assert all(reading.stream.encode() for reading in together.readings)


names = st.text('ab ,="é.', min_size=1, max_size=6)


@seeded
@given(name=names, key=names, tag=names, note=st.text('a"\\ ,=\n', max_size=6), y=st.floats(-1e9, 1e9))
def test_influx_reads_back_what_was_escaped(name, key, tag, note, y):
    def escaped(text, special):
        return "".join(f"\\{letter}" if letter in special else letter for letter in text)

    quoted = escaped(f"<{note}", '"\\')
    line = f'{escaped(name, ", ")},{escaped(key, ",= ")}={escaped(tag, ",= ")} note="{quoted}",v={y!r} 5'
    found = read(line, format="influx", stream=["name", f"tags.{key}", "fields.note"], values="fields.v")
    assert found == [(f"{name}/{tag}/<{note}", 5, y)]
