"""Every command describes itself."""

import sys
from types import SimpleNamespace

import pytest
import typer

from streamfilter.cli import app
from tests.files.commands import call


def commands(group, path=()):
    yield path
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))


@pytest.mark.parametrize("path", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_help(path):
    shown = call(*path, "--help")
    assert shown.code == 0 and "Usage" in shown.out


def test_run_names_the_platforms_that_it_needs(monkeypatch):
    monkeypatch.setattr(sys.modules["streamfilter.cli.run"], "sys", SimpleNamespace(platform="win32"))
    refused = call("run", "-c", "config/greenhouse.toml")
    assert refused.code == 2 and "needs Linux or macOS" in refused.err
