import gc
import signal
from pathlib import Path

import pytest

pytest_plugins = ["tests.brokers"] if (Path(__file__).parent / "brokers.py").exists() else []

gc.set_threshold(200_000)  # Tests hold posteriors by the hundred thousand, and collecting is slow among them.

# A script's background job inherits SIGINT as ignored, and would pass that on to the programs under test.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets and reference results that may sit beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public data sets are not in ../shared")
    return folder
