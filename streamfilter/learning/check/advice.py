"""What to change for each kind of finding, in the names of the model's own settings."""

from streamfilter.models import Model
from streamfilter.models.components import Components

_NOISES = ("sensor_variance", "V", "V1", "variance", "spread_variance")
_DRIFTS = ("level_variance", "acceleration_variance", "W", "discount")


def advice(model: Model) -> dict[str, str]:
    """Return a remedy for each test, the first to try first."""
    settings, gaussian = model.settings, model.settings.family == "gaussian"
    noise, drift = (
        next((name for name in names if getattr(settings, name, None) is not None), None)
        for names in (_NOISES, _DRIFTS)
    )
    listed = ", ".join(f'"{name}"' for name in (noise, drift) if name)
    refit = "run `streamfilter fit`" + (
        "" if settings.estimate or not listed else f" with estimate = [{listed}]"
    )
    can_adapt = gaussian and not (settings.adaptive or settings.learn or settings.scale)
    sizes = f"Errors of the wrong size mean wrong variances: {refit}."
    sizes += " If their size changes over time, set adaptive = true." * can_adapt
    shapes = ["set robust = true"] * (not settings.robust) + ["set adaptive = true"] * can_adapt
    shapes += ['try transform = "log" if high values scatter more'] * (
        gaussian and settings.transform == "none"
    )
    return {
        "bias": _for_bias(model, refit),
        "variance": sizes,
        "coverage": sizes,
        "correlation": "Positive autocorrelation means that the filter lags, negative that it chases noise: "
        + _either([refit, *_missing_parts(model)]),
        "normality": "For heavy tails, " + _either(shapes or ["look at the plots of --report"]),
        "faults": "Many values set aside mean a faulty sensor, which `replay --events` names. "
        f"If it is healthy, {refit}.",
    }


def _for_bias(model: Model, refit: str) -> str:
    settings, remedy = model.settings, refit
    if settings.kind == "exchangeable" and model.width > 1:
        learns = getattr(settings, "offset_variance", None) is not None
        remedy = "raise offset_variance" if learns else "set offset_variance = 0"
        remedy = "raise calibration.offset" if getattr(settings, "calibration", None) else remedy
    elif hasattr(settings, "v_mean"):
        remedy = "set v_mean"
    flat = isinstance(settings, Components) and settings.trend == "level"
    cure = ': set trend = "linear" and slope_variance' if flat else ""
    return f"A bias in one sensor is its calibration: {remedy}. In all of them it is a missing trend{cure}."


def _missing_parts(model: Model) -> list[str]:
    if not isinstance(settings := model.settings, Components):
        return []
    absent = {
        "add deviation_variance and deviation_damping": settings.deviation_variance is None,
        'add trend = "linear", slope_variance and slope_damping': settings.trend == "level",
        "add seasons": not settings.seasons,
    }
    return [remedy for remedy, lacking in absent.items() if lacking]


def _either(remedies: list[str]) -> str:
    return ", or ".join(remedies) + "."
