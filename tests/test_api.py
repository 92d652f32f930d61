import re
from pathlib import Path

import numpy as np
import pytest

import streamfilter
from streamfilter import Filter, ReadingError, StateError, jit
from streamfilter.engine import diagnostics
from streamfilter.filtering.kernel import loop
from streamfilter.wire.input.scanning import json_kernel

ROOT = Path(__file__).parents[1]
GROUP = {"kind": "exchangeable", "sensors": ["a", "b"], "sensor_variance": 1, "level_variance": 0.1}


def test_many_streams_at_once_equal_each_alone():
    rng = np.random.default_rng(0)
    y, names = rng.normal(size=(10_000, 2)), rng.integers(3000, size=10_000).astype(str)
    together, singly = Filter(**GROUP).run(y, stream=names), Filter(**GROUP)
    for k in np.flatnonzero(np.isin(names, names[:20])):
        posterior = singly.update(y[k], stream=names[k])
        assert (posterior.step, *posterior.signal.mean) == (together.step[k], *together.signal.mean[k])


def test_states_move_between_filters():
    first, second = Filter(**GROUP), Filter(**GROUP)
    first.update({"a": 1.0})
    second.import_states(first.export_states())
    assert second.update(2.0, sensor="b").loglik == first.update([None, 2.0]).loglik
    with pytest.raises(StateError, match="sensors was 2 and is now 3"):
        Filter(**GROUP | {"sensors": 3}).import_states(first.export_states())


def test_arrays_of_any_layout_and_type_are_read_alike():
    y = np.arange(12).reshape(2, 6)
    expected = Filter(**GROUP).run(y.T.astype(float).tolist()).state.mean
    for given in (y.T, y.T.astype(np.float32), np.repeat(y.T, 2, axis=0)[::2]):
        np.testing.assert_array_equal(Filter(**GROUP).run(given).state.mean, expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.run([1.0, 2.0]), "expected a row of 2"),
        (lambda f: f.run([["x", "y"]]), "not an array of numbers"),
        (lambda f: f.run([[1, 2]], stream=["a", "b"]), "2 names for 1 readings"),
        (lambda f: f.update("warm"), "got `str`"),
    ],
)
def test_a_mistaken_call_says_what_is_wrong(call, words):
    with pytest.raises(ReadingError, match=words):
        call(Filter(**GROUP))


@pytest.mark.parametrize(
    ("family", "keyword"), [("poisson", "exposure"), ("binomial", "trials"), ("binomial", "exposure")]
)
def test_update_and_run_agree_on_the_size_of_a_count(family, keyword):
    for call in (Filter.update, Filter.run, Filter.smooth):
        counts = Filter("structural", family=family, level_variance=0.01)
        assert call(counts, [3], **{keyword: 10}).rate["mean"].item() == pytest.approx(0.33, abs=0.04)


@pytest.mark.parametrize("call", [Filter.update, Filter.run, Filter.smooth, streamfilter.fit])
def test_a_size_that_does_not_suit_is_refused_by_every_call(call):
    with pytest.raises(ReadingError, match="trials is not for poisson counts; give exposure"):
        call(Filter("structural", family="poisson", level_variance=0.01), [1], trials=10)
    with pytest.raises(ReadingError, match="choose one"):
        call(Filter("structural", family="binomial", level_variance=0.01), [1], exposure=10, trials=10)


def test_every_public_name_exists():
    assert all(getattr(streamfilter, name) for name in streamfilter.__all__)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_in_the_docs_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    exec("\n".join(blocks), names)
    assert np.isfinite(names["posterior"].signal.mean).all()


def test_the_kernel_cache_covers_every_source_that_a_kernel_compiles_in():
    def sources(module):
        return {str(path.relative_to(ROOT / "streamfilter")) for path in jit.sources(Path(module.__file__))}

    steps = {f"filtering/kernel/{path.name}" for path in Path(loop.__file__).parent.glob("[a-z]*.py")}
    assert sources(loop) >= steps | {
        "jit/__init__.py",
        "jit/linking.py",
        "filtering/ud.py",
        "filtering/row.py",
    }
    assert "engine/counters.py" in sources(diagnostics)
    assert "wire/input/scanning/cells.py" in sources(json_kernel) - sources(loop)
