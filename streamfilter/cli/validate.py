"""`streamfilter validate`"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from streamfilter.cli.common.options import ConfigPath

if TYPE_CHECKING:
    from streamfilter.config.level_alarms import LevelAlarm
    from streamfilter.models import Model


def validate(config_path: ConfigPath) -> None:
    """Check a config and describe its models."""
    from streamfilter.config import load_config
    from streamfilter.files.stderr import printable

    config = load_config(config_path)
    print(f"{config_path} is valid.")
    catch_all = None
    for model in config.models.values():
        print(f"\nmodels.{printable(model.name)}: {model.settings.kind}")
        for label, text in [*_facts(model).items(), *_limits(model, config.level_alarms)]:
            print(f"  {label:<11}{printable(text)}")
        if catch_all:
            print(f"  {'unused':<11}models.{catch_all} comes first and takes every stream")
        elif "*" in model.streams:
            catch_all = printable(model.name)


def _limits(model: "Model", rules: Sequence["LevelAlarm"]) -> Iterator[tuple[str, str]]:
    from streamfilter.config.level_alarms import can_look_ahead
    from streamfilter.engine.levels import rules_of

    for rule in rules_of(model, rules):
        sides = (("above", rule.above), ("below", rule.below))
        text = " or ".join(f"{side} {bound:g}" for side, bound in sides if bound is not None)
        ahead = f", looking {rule.ahead:g} s ahead" if rule.ahead and can_look_ahead(model) else ""
        yield "alarm", f"{', '.join(rule.streams)}: {text} for {rule.after:g} s{ahead}"


def _facts(model: "Model") -> dict[str, str]:
    settings, canonical = model.settings, model.canonical
    system, diffuse = canonical.system, canonical.P0.diagonal() < 0
    sensors = f"up to {model.width}, as they appear"
    if model.sensors:
        sensors = f"{model.width}" + (
            f": {', '.join(model.sensors)}" if isinstance(settings.sensors, list) else ""
        )
    time = "one step for each reading"
    if settings.interval:
        steps = "any part of a step" if system.dynamics.continuous else "whole steps"
        time = f"{settings.interval:g} s a step, in {steps}; up to {system.timing.tolerance:g} s late"
    sizes = (
        f"{name} {part.stop - part.start}"
        for name, part in canonical.blocks.items()
        if name not in ("noiseless", "group")
    )
    facts = {
        "streams": ", ".join(model.streams),
        "sensors": sensors,
        "values": settings.family + ("" if settings.transform == "none" else f", after {settings.transform}"),
        "regressors": ", ".join(model.regressors),
        "estimates": ", ".join(sizes),
        "start": "diffuse" if diffuse.all() else "partly diffuse" if diffuse.any() else "from a proper prior",
        "time": time,
        "variances": "multiples of a factor learned online" if settings.scale else "",
        "robust": f"outliers beyond {system.robustness.gate:g} standard deviations"
        if settings.robust
        else "",
        "to fit": ", ".join(settings.estimate),
    }
    return {label: text for label, text in facts.items() if text}
