import shlex

import pytest

import crjax
from crjax.cli import main

FLAGS = "--time years --cause status --censored alive --unknown unknown --formula 'treated + age'"
OUTCOME = crjax.Outcome("years", "status", censored="alive", unknown="unknown")


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = crjax.demo_table(n=600)
    table.to_csv("trial.csv", index=False)
    return table


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run
