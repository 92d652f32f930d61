"""The image's kernels: all of them are compiled at build, for any processor."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]

SCRIPT = """
import gc, json, pkgutil, sys
from numba.core.dispatcher import Dispatcher
import streamfilter
from streamfilter.cli.precompile import precompile
from tests.files.commands import call
from tests.monitor.rig import configure, readings, simulate, worker

def signatures():
    compiled = (one for one in gc.get_objects() if isinstance(one, Dispatcher))
    kernels = (one for one in compiled if one.targetoptions.get("nogil"))
    return {f"{one.py_func.__module__}.{one.__name__}": len(one.signatures) for one in kernels}

for module in pkgutil.walk_packages(streamfilter.__path__, "streamfilter."):
    if "@kernel" in open(module.module_finder.find_spec(module.name).origin).read():
        __import__(module.name)
precompile()
before = signatures()
for config, file in json.loads(sys.argv[1]):
    for command in ("replay", "smooth", "forecast"):
        for options in ([], ["--format", "csv"], ["--format", "influx"]):
            assert call(command, "-c", config, file, *options).out
output = {"horizons": [1], "format": "msgpack"}
with worker(configure({"robust": True, "adaptive": True}, output=output)) as w:
    w.process(readings("s", simulate(30)))
    for route in ("/metrics", "/api/v1/stream", "/api/v1/recent", "/api/v1/rows"):
        assert w.get(route, id="s").status == 200
print(json.dumps([before, signatures()]))
"""


def test_precompile_leaves_nothing_to_compile(tmp_path):
    messages = {
        "greenhouse": {"stream": "greenhouse/1", "y": [20, 21, 22]},
        "radar": {"stream": "a", "y": {"range": 1000, "bearing": 3.1}},
        "footfall": {"stream": "footfall/1", "y": 3},
    }
    work = [(f"config/{name}.toml", str(tmp_path / name)) for name in messages]
    for name, message in messages.items():
        (tmp_path / name).write_text("".join(json.dumps(message | {"t": 3600 * k}) + "\n" for k in range(50)))
    command = [sys.executable, "-c", SCRIPT, json.dumps(work)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    before, after = json.loads(done.stdout)
    assert len(before) > 20
    assert [name for name, count in before.items() if not count] == []
    assert after == before


def test_the_image_builds_and_runs_with_a_cache_key_that_names_no_processor():
    stages = (ROOT / "deploy/Dockerfile").read_text().split("\nFROM ")[1:]
    assert ["NUMBA_CPU_NAME=generic" in stage for stage in stages] == [True, True]
    assert "-m streamfilter.cli.precompile" in stages[0]
    script = (
        "from numba.core.registry import cpu_target as t; print(t.target_context.codegen().magic_tuple()[1:])"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"('generic', '')\n"
