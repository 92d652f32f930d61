"""The steps of `streamfilter fit`."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit
from msgspec.structs import replace

from streamfilter.cli.common import offline
from streamfilter.cli.common.writing import for_files, write_posteriors
from streamfilter.config import Config, load_config
from streamfilter.config.loading import read_config_text, read_document
from streamfilter.config.secrets import secrets_warning
from streamfilter.errors import ConfigError, UsageError
from streamfilter.files.stderr import counted, note
from streamfilter.learning import Dataset, Estimate, maximum_likelihood
from streamfilter.learning.bayes import mcmc, priors
from streamfilter.learning.mle.fit import rounded
from streamfilter.learning.parameters import Space
from streamfilter.learning.render import fit_text
from streamfilter.settings import suggestion


class Sampling(NamedTuple):
    priors: dict[str, priors.Prior]
    draws: int
    seed: int
    posteriors: Path | None


def fit_file(config_path: Path, path: Path, only: str | None, bayes: Sampling | None) -> None:
    config = load_config(config_path)
    names = _chosen(config, only)
    coordinates = [c for name in names for c in Space(config.models[name]).coordinates]
    if bayes:
        priors.require_known(bayes.priors, coordinates)
        if bayes.posteriors:
            offline.require_writable(bayes.posteriors, config_path, path)
    fitted, mixtures = {}, []
    for dataset in _datasets(config, path, names):
        name, progress = dataset.model.name, offline.progress_of(dataset.model.name)
        estimate = maximum_likelihood(dataset, progress)
        note(f"models.{name}: maximum likelihood over {counted(len(set(dataset.streams)), 'stream')}")
        _say(name, fit_text.estimates(estimate), estimate.warnings)
        fitted[name] = estimate.settings
        if bayes:
            draws = _draw(estimate, bayes)
            likelihood, median = estimate.local.likelihood, draws.median()
            fitted[name] = rounded(likelihood, median, likelihood(median))
            if bayes.posteriors:
                cov = config.output.covariance == "full"
                mixtures.append((dataset, mcmc.integrated(dataset, draws, cov, progress)))
    if warning := secrets_warning(read_document(config_path)):
        note(warning)
    with offline.writing_to() as out:
        out.write(_rewritten(read_config_text(config_path), fitted).encode())
    if bayes and mixtures:
        with offline.writing_to(bayes.posteriors) as out:
            plain, _ = for_files(config, "posterior")
            write_posteriors(
                mixtures, dataclasses.replace(plain, output=replace(plain.output, horizons=())), out
            )


def _chosen(config: Config, only: str | None) -> list[str]:
    if only is not None and only not in config.models:
        raise UsageError(f"--model: the config has no model {only!r}; {suggestion(only, config.models)}")
    models = list(config.models.values()) if only is None else [config.models[only]]
    if names := [model.name for model in models if model.settings.estimate]:
        return names
    roles = models[0].roles()
    example = [
        name for name in models[0].table if roles.get(name) in ("variance", "covariance") and name != "C0"
    ]
    raise ConfigError(
        f"models.{models[0].name}.estimate: nothing to fit; list the settings to estimate, "
        f"as in estimate = {tomlkit.item(example or list(roles)[-1:]).as_string()}"
    )


def _datasets(config: Config, path: Path, names: list[str]) -> list[Dataset]:
    datasets = offline.read_datasets(config, path)
    if not datasets.keys() & names:
        raise UsageError(f"no stream of {path} belongs to models.{names[0]}; see its `streams`")
    for name in names:
        if name not in datasets:
            offline.warn(name, "no stream of the file belongs to it, so it is left as it was")
    return [datasets[name] for name in names if name in datasets]


def _draw(estimate: Estimate, bayes: Sampling) -> mcmc.Draws:
    name, chosen = estimate.local.likelihood.space.model.name, priors.choose(estimate.local, bayes.priors)
    _say(name, fit_text.priors(estimate, chosen))
    draws = mcmc.draw(estimate, chosen, bayes.draws, bayes.seed, offline.progress_of(name))
    summaries = draws.summaries()
    note(f"models.{name}: posterior from {mcmc.CHAINS} chains of {draws.points.shape[1]:,} draws")
    _say(name, fit_text.posterior(summaries), fit_text.unmixed(summaries))
    return draws


def _say(model: str, lines: Iterable[str], warnings: Iterable[str] = ()) -> None:
    for line in lines:
        note(line)
    for warning in warnings:
        offline.warn(model, warning)


def _rewritten(text: str, fitted: dict[str, dict[str, Any]]) -> str:
    """Put the fitted values into the user's own text, keeping its comments and layout."""
    document: Any = tomlkit.parse(text)
    for name, settings in fitted.items():
        if name not in document.get("models", {}):
            raise ConfigError(
                f"models.{name} comes from the environment, so there is no table to print it in"
            )
        for key, value in settings.items():
            document["models"][name][key] = value
    return tomlkit.dumps(document).rstrip("\n") + "\n"
