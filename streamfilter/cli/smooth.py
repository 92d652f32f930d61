"""`streamfilter smooth`."""

from streamfilter.cli.common.options import ConfigPath, FormatOption, LayoutOption, ReadingsPath


def smooth(
    config: ConfigPath, file: ReadingsPath, layout: LayoutOption = None, format: FormatOption = None
) -> None:
    """As replay, with each state and signal given all the data.

    It holds the whole file and its results in memory, and prints nothing until the file ends.
    """
    from streamfilter.cli.common import offline
    from streamfilter.cli.common.writing import for_files, write_posteriors
    from streamfilter.config import load_config
    from streamfilter.filtering import smoother

    settings, chosen = for_files(load_config(config), layout, format)
    offline.warn_if_explosive(settings)
    cov = settings.output.covariance == "full"
    results = [
        (s, smoother.smooth(s.bank(s.model), s.batch, cov=cov, variants=s.variants(s.model)))
        for s in offline.read_datasets(settings, file).values()
    ]
    with offline.writing_to() as out:
        write_posteriors(results, settings, out, chosen)
