"""Imports point one way, and only `kafka/` knows the Kafka client."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "streamfilter"
LAYERS = [
    {"errors", "settings", "jit"},
    {"filtering"},
    {"models"},
    {"config"},
    {"wire", "state"},
    {"engine"},
    {"api", "monitor", "files"},
    {"kafka", "learning"},
    {"admin", "autoconfig", "supervisor", "sandbox"},
    {"cli"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    source = "\n".join(file.read_text() for file in files)
    assert files
    assert {
        name for name in re.findall(r"from streamfilter\.(\w+)", source) if RANK[name] > RANK[part]
    } == set()
    assert part == "kafka" or not re.search(r"(from|import) aiokafka", source)
