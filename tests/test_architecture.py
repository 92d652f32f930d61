"""Imports point one way, and only `kafka/client/` knows the Kafka client."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "streamfilter"
LAYERS = [
    {"errors", "extras", "settings", "jit"},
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


def test_only_the_client_imports_aiokafka():
    importing = re.compile(r"^\s*(from|import) aiokafka\b", re.MULTILINE)
    folders = {file.parent for file in PACKAGE.rglob("*.py") if importing.search(file.read_text())}
    client = PACKAGE / "kafka" / "client"
    assert folders and all(folder.is_relative_to(client) for folder in folders)
