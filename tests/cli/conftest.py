"""A simulated trial in a file, and a way to run the command line in this process."""

import shlex

import pytest

import crjax
from crjax.cli import main

FLAGS = "--time years --cause status --censored alive --unknown unknown --formula 'treated + age'"
OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")


@pytest.fixture
def trial(tmp_path, monkeypatch):
    """The table of a simulated trial, which is also in trial.csv in a fresh working folder."""
    monkeypatch.chdir(tmp_path)
    table = crjax.demo_table(n=600)
    table.to_csv("trial.csv", index=False)
    return table


@pytest.fixture
def run(capsys):
    """A function that runs a command line, checks its exit status, and returns what it printed."""

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run
