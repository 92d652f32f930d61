"""On simulated data, 95% intervals hold the truth about 95% of the time."""

import numpy as np
import pytest

from streamfilter import Filter
from streamfilter.api.arrays import as_batch
from streamfilter.engine import ModelStreams
from streamfilter.learning import Dataset, maximum_likelihood
from streamfilter.models import Model
from tests.learning.series import group

SETTINGS = {"sensors": 2, "sensor_variance": 0.5, "spread_variance": 0.3, "level_variance": 0.1}


def share_inside(truth, mean, var):
    return np.mean(np.abs(truth - np.asarray(mean)) < 1.96 * np.sqrt(var))


def test_states_signals_and_forecasts(cli):
    rng, streams = np.random.default_rng(0), 2000
    state = rng.normal(0, 0.1**0.5, (15, streams, 1)).cumsum(axis=0)
    signal = state + rng.normal(0, 0.3**0.5, (15, streams, 2))
    y = signal + rng.normal(0, 0.5**0.5, signal.shape)
    names, seen = [str(k) for k in range(streams)] * 10, y[:10].reshape(-1, 2)
    for method in (Filter.run, Filter.smooth):
        out = method(Filter("exchangeable", **SETTINGS), seen, stream=names)
        for truth, moments in ((state, out.state), (signal, out.signal)):
            assert share_inside(
                truth[:10].reshape(moments.mean.shape), moments.mean, moments.var
            ) == pytest.approx(0.95, abs=0.01)

    config = '[models.m]\nkind = "exchangeable"\n' + "".join(f"{k} = {v}\n" for k, v in SETTINGS.items())
    readings = [{"stream": name, "y": row} for name, row in zip(names, seen.tolist(), strict=True)]
    lines = cli.lines("forecast", config, readings, "--steps", 5)
    for field, truth in (("state", state), ("signal", signal), ("forecast", y)):
        for horizon in (1, 5):
            mean, var = ([line[field][part] for line in lines[horizon - 1 :: 5]] for part in ("mean", "var"))
            assert share_inside(truth[9 + horizon], mean, var) == pytest.approx(0.95, abs=0.015)


def test_fitted_parameters():
    rng, truth = np.random.default_rng(0), {"sensor_variance": 1.0, "level_variance": 0.1}
    model = Model(
        "", {"kind": "exchangeable", "sensors": 2, "estimate": list(truth), **dict.fromkeys(truth, 5)}
    )
    inside = []
    for _ in range(150):
        batch = as_batch(ModelStreams(model), group(rng, 300, [1, 1]))
        found = maximum_likelihood(Dataset(model, batch, ["default"], np.arange(300)))
        inside.append(
            [found.interval(name)[0] < value < found.interval(name)[1] for name, value in truth.items()]
        )
    # Two and a half standard errors of a share of 150.
    assert np.mean(inside, axis=0) == pytest.approx([0.95, 0.95], abs=0.045)
