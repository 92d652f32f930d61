"""The `[[level_alarms]]` tables."""

import math
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Annotated

from msgspec import Meta

from streamfilter.errors import ConfigError
from streamfilter.models import Model
from streamfilter.settings import Settings

_Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class LevelAlarm(Settings, frozen=True, kw_only=True):
    streams: Annotated[tuple[str, ...], Meta(min_length=1)] = ("*",)
    above: float | None = None
    below: float | None = None
    after: _Seconds = 0.0
    """For how long the level must stay beyond a bound."""
    ahead: _Seconds = 0.0
    """A level that is forecast to cross within this time counts as beyond."""

    def __post_init__(self) -> None:
        bounds = [bound for bound in (self.below, self.above) if bound is not None]
        if not bounds:
            raise ValueError("set above, below or both")
        if not all(map(math.isfinite, bounds)):
            raise ValueError("above and below must be finite numbers")
        if len(bounds) == 2 and bounds[0] >= bounds[1]:
            raise ValueError("below must be less than above, or every level would raise an alarm")

    def matches(self, stream: str) -> bool:
        return any(fnmatchcase(stream, glob) for glob in self.streams)

    def may_apply_to(self, model: Model) -> bool:
        """Tell whether a stream could match both this rule and the model."""
        return any(_may_overlap(own, other) for own in self.streams for other in model.streams)


def has_level(model: Model) -> bool:
    """Tell whether all the model's sensors measure one quantity."""
    return model.width == 1 or "group" in model.canonical.blocks


def check_rules(rules: Sequence[LevelAlarm], models: Iterable[Model]) -> None:
    """Refuse a rule that could never do what it says."""
    known = list(models)
    for number, rule in enumerate(rules):
        where = f"level_alarms[{number}]"
        if not (own := list(filter(rule.may_apply_to, known))):
            raise ConfigError(f"{where}.streams: no model's `streams` takes such a stream")
        if not any(map(has_level, own)):
            raise ConfigError(
                f"{where}: the sensors of models.{own[0].name} measure different things, so it has no level"
            )
        if rule.ahead and not any(map(can_look_ahead, own)):
            raise ConfigError(
                f"{where}.ahead: a forecast needs models.{own[0].name} to have an interval, and no regressors"
            )


def can_look_ahead(model: Model) -> bool:
    return bool(has_level(model) and model.settings.interval and not model.regressors)


def is_literal(glob: str) -> bool:
    return not set(glob) & set("*?[")


def _may_overlap(one: str, other: str) -> bool:
    """Tell whether a name could match both globs. It errs towards yes."""
    if is_literal(one) or is_literal(other):
        return fnmatchcase(one, other) if is_literal(one) else fnmatchcase(other, one)
    for pairs in (zip(one, other, strict=False), zip(reversed(one), reversed(other), strict=False)):
        for a, b in pairs:
            if {a, b} & set("*?[]"):
                break
            if a != b:
                return False
    return True
