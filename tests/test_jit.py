"""A kernel runs, and is right, whatever has happened to its cache or to numba's private parts."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from typing import NamedTuple
import numpy as np
from streamfilter.jit import float_bits, inline, kernel, routine
from streamfilter.jit.references import refer

class Pair(NamedTuple):
    values: np.ndarray
    index: int

@inline
def _low_bit(value):
    return float_bits(value) & np.uint64(1)

@routine
def _pick(pair):
    return pair.values[pair.index] * FACTOR + _low_bit(1.0)

@kernel
def pick(pair):
    return _pick(refer(pair))

FACTOR = 2
"""
CALL = "from example import *; print(pick(Pair(np.arange(9.0)[:4], INDEX)), len(pick.stats.cache_hits))"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))  # Room for the index, and not for the code.
"""


@pytest.fixture
def run(tmp_path):
    """Runs the kernel in a new process, and gives its result, its cache hits and what was logged."""
    (tmp_path / "example.py").write_text(KERNEL)

    def call(before="", index=3, **variables):
        script = f"import sys; sys.path.append({str(tmp_path)!r})\n{before}\nINDEX = {index}\n{CALL}"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        done = subprocess.run(
            [sys.executable, "-Bc", script], env=environment, capture_output=True, text=True
        )
        return done.stdout.split(), done.stderr

    return call


def flipped(data):
    at = data.index(b"ELF" if sys.platform == "linux" else b"__text") + 200
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbc", lambda data: data[:100]), ("*.nbi", lambda data: b""), ("*.nbc", flipped)],
    ids=["cut short", "empty index", "one bit"],
)
def test_a_damaged_cache_is_named_and_rebuilt(run, tmp_path, files, damage):
    assert run() == (["6.0", "0"], "")
    (file,) = tmp_path.rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    result, logged = run()
    assert result == ["6.0", "0"] and f"{file.parent} is damaged" in logged
    assert run() == (["6.0", "1"], "")


def test_a_full_cache_is_done_without_and_leaves_no_stale_code_in_use(run, tmp_path):
    assert run() == (["6.0", "0"], "")
    (tmp_path / "example.py").write_text(KERNEL.replace("FACTOR = 2", "FACTOR = 3"))
    result, logged = run(FULL_DISK)
    assert result == ["9.0", "0"] and "cannot write to the cache" in logged and "Traceback" not in logged
    assert run() == (["9.0", "0"], "")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("del numba.core.codegen.JITCPUCodegen", "take longer to compile"),
        ("del numba.extending.lower_getattr_generic", ""),
        ("del numba.core.serialize.dumps", "cannot cache the kernels"),
    ],
    ids=["linking", "references", "cache"],
)
def test_a_numba_without_a_private_part_still_runs_the_kernels(run, change, words):
    result, logged = run(f"import numba; numba.njit(lambda: 0)(); {change}")
    assert result == ["6.0", "0"] and words in logged and "Traceback" not in logged


def test_disabling_the_jit_affects_the_users_functions_alone(run):
    own = "import numba, streamfilter.jit; assert numba.njit(own := lambda: 0) is own"
    assert run(own, NUMBA_DISABLE_JIT="1") == (["6.0", "0"], "")


def test_bounds_checks_catch_an_index_in_a_step_even_if_the_kernel_is_cached_without_them(run):
    assert run(index=4, NUMBA_BOUNDSCHECK="0") == (["8.0", "0"], "")
    assert "IndexError" in run(index=4, NUMBA_BOUNDSCHECK="1")[1]
