"""Imports of the packages that only some features need."""

import importlib
from types import ModuleType

from streamfilter.errors import ConfigError


def require(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional module, or raise a `ConfigError` that says how to install its package."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ConfigError(f"{purpose} needs {package}; install it with: pip install {package}") from None
