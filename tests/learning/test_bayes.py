"""The sampler, against quadrature over a likelihood that shares no code with the product."""

import json
import re
import tomllib

import numpy as np
import pytest
from scipy import signal, stats

from streamfilter.errors import UsageError
from streamfilter.learning.bayes.convergence import effective_size, r_hat
from tests.learning.series import local_level

CONFIG = local_level(more='estimate = ["V", "W"]')


def table(stderr):
    """By setting: the median, the interval's ends, R-hat and the effective size."""
    rows = stderr.partition("effective size\n")[2]
    return {
        row[0]: [float(x) for x in row[1:]]
        for row in re.findall(r"  (\S+) +(\S+) +(\S+) to (\S+) +(\S+) +(\d+)\n", rows)
    }


def levels(grid, weights, values):
    """The posterior probability below each value."""
    return np.interp(values, grid, (np.cumsum(weights) - weights / 2) / weights.sum())


def assert_quantiles(grid, weights, row):
    exact = np.array([0.5, 0.025, 0.975])
    assert (np.abs(levels(grid, weights, row[:3]) - exact) < 4 * np.sqrt(exact * (1 - exact) / 800)).all()
    assert row[3] < 1.02
    assert row[4] > 600


def test_the_posterior_and_the_integrated_filter_equal_quadrature(cli, nile):
    y, file = nile[:50], cli.folder / "mixed.jsonl"
    result = cli("fit", CONFIG, y, "--bayes", "--prior", "V=inverse_gamma(3, 30000)", "--posteriors", file)
    assert "V ~ inverse_gamma(3, 30000)" in result.stderr
    scale = float(re.search(r"sqrt\(W\) ~ half_cauchy\((\S+)\)", result.stderr)[1])

    axes = np.geomspace(1e3, 1e5, 200), np.geomspace(1e-2, 3e5, 400)
    V, W = np.meshgrid(*axes, indexing="ij")
    density = stats.invgamma.logpdf(V, 3, scale=30000) + np.log(V)
    density += stats.halfcauchy.logpdf(np.sqrt(W), scale=scale) + np.log(W) / 2
    m, C = y[0], V
    for value in y[1:]:
        Q = C + W + V
        density += stats.norm.logpdf(value, m, np.sqrt(Q))
        m, C = m + (C + W) / Q * (value - m), (C + W) * V / Q
    weights = np.exp(density - density.max())
    weights /= weights.sum()

    rows = table(result.stderr)
    assert_quantiles(axes[0], weights.sum(axis=1), rows["V"])
    assert_quantiles(axes[1], weights.sum(axis=0), rows["W"])
    assert tomllib.loads(result.stdout)["models"]["m"]["W"] == pytest.approx(rows["W"][0], rel=1e-5)
    lines = [json.loads(line) for line in file.read_text().splitlines()]
    mean = (weights * m).sum()
    variance = (weights * (C + (m - mean) ** 2)).sum()
    assert [line["step"] for line in lines] == list(range(1, 51))
    assert lines[-1]["state"]["mean"][0] == pytest.approx(mean, abs=0.04 * variance**0.5)
    assert lines[-1]["state"]["var"][0] == pytest.approx(variance, rel=0.1)


def test_a_bounded_setting_equals_quadrature(cli):
    y = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=15))
    config = '[models.m]\nkind = "arma"\nar = [0]\nvariance = 1\nestimate = ["ar"]\n'
    ar = np.linspace(-1, 1, 4001)[1:-1]
    squares = (1 - ar**2) * y[0] ** 2 + ((y[1:] - ar[:, None] * y[:-1]) ** 2).sum(axis=1)
    rows = table(cli("fit", config, y, "--bayes", "--draws", 2400).stderr)
    assert_quantiles(ar, np.sqrt(1 - ar**2) * np.exp(-squares / 2), rows["ar[0]"])


def test_a_seed_gives_the_same_draws_and_few_draws_are_doubted(cli, nile):
    config = local_level(15099, more='estimate = ["W"]')
    first, again, other = (
        cli("fit", config, nile, "--bayes", "--draws", 100, "--seed", seed) for seed in (1, 1, 2)
    )
    assert first.stdout == again.stdout != other.stdout
    assert "the chains have not settled for W" in first.stderr


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ("V", "expected a setting and a distribution"),
        ("V=invgamma(1, 1)", "did you mean 'inverse_gamma'"),
        ("V=inverse_gamma(1)", r"inverse_gamma\(shape, scale\)"),
        ("V=half_cauchy(-1)", "above 0"),
        ("V=uniform(2, 1)", "low under high"),
        ("V=uniform(-2, -1)", "does not suit V"),
        ("V=beta(1, 1)", "does not suit V"),
        ("G=normal(0, 1)", "G is not being estimated"),
    ],
)
def test_a_wrong_prior_is_explained(cli, nile, prior, cause):
    with pytest.raises(UsageError, match=cause):
        cli("fit", CONFIG, nile, "--bayes", "--prior", prior)


def test_r_hat_and_effective_size_on_chains_whose_worth_is_known():
    noise = np.random.default_rng(0).normal(size=(4, 5000))
    sticky = signal.lfilter([1], [1, -0.8], noise)
    assert effective_size(noise) == pytest.approx(20000, rel=0.1)
    assert effective_size(np.exp(sticky)) == pytest.approx(20000 * 0.2 / 1.8, rel=0.15)
    assert r_hat(sticky) < 1.01
    one = np.array([[1], [0], [0], [0]])
    for faulty in (noise + one, noise * (1 + 2 * one), noise + np.linspace(0, 2, 5000)):
        assert r_hat(faulty) > 1.05
