"""`streamfilter fit`."""

from pathlib import Path
from typing import Annotated

import typer

from streamfilter.cli.common.options import ConfigPath, ReadingsPath


def fit(
    config: ConfigPath,
    file: ReadingsPath,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Fit only this model.")] = None,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Sample the settings' posterior, and print its medians.")
    ] = False,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="SETTING=LAW", help="With --bayes: a prior, such as 'V=inverse_gamma(2, 0.5)'."),
    ] = None,
    draws: Annotated[
        int, typer.Option(min=100, max=1_000_000, help="With --bayes: how many to keep, over 4 chains.")
    ] = 4000,
    seed: Annotated[int, typer.Option(min=0, help="With --bayes: the same seed gives the same draws.")] = 0,
    posteriors: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT", help="With --bayes: write replay's lines with the settings integrated out."
        ),
    ] = None,
) -> None:
    """Print the config with the settings in each model's `estimate` fitted to a file."""
    from streamfilter.cli.common.fit_steps import Sampling, fit_file
    from streamfilter.errors import UsageError
    from streamfilter.learning.bayes.priors import parse_priors

    if not bayes and (prior or posteriors):
        raise UsageError(f"{'--prior' if prior else '--posteriors'} goes with --bayes")
    sampling = Sampling(parse_priors(prior or ()), draws, seed, posteriors) if bayes else None
    fit_file(config, file, model, sampling)
