"""The `state` commands: list, export, import, reset and rewind stored states."""
