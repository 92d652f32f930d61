"""Where a config file holds secrets."""

from collections.abc import Mapping
from typing import Any

from streamfilter.config.input import split_login

_SECRET_KEYS = ("password", "key_password", "client_secret")


def secrets_in(node: Any, where: str = "") -> list[str]:
    """List the settings of a parsed config whose values are secret, by their dotted names."""
    if isinstance(node, Mapping):
        return [name for key, child in node.items() for name in secrets_in(child, f"{where}.{key}")]
    if isinstance(node, list):
        return list(dict.fromkeys(name for child in node for name in secrets_in(child, where)))
    key = where.rpartition(".")[2]
    has_login = key == "schema_registry" and bool(split_login(str(node))[1])
    return [where.removeprefix(".")] if key in _SECRET_KEYS or has_login else []


def secrets_warning(document: Mapping[str, Any]) -> str | None:
    """Say what a config that is about to be printed would give away."""
    if not (names := secrets_in(document)):
        return None
    variable = "STREAMFILTER_" + names[0].upper().replace(".", "__")
    return (
        f"warning: the config printed holds a secret ({', '.join(names)}); keep it out of logs and version "
        f"control, or move the secret to the environment, as {variable}"
    )
