"""No files import each other in a circle, and a model is one folder and one entry."""

import ast
import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import crjax

PACKAGE = Path(crjax.__file__).parent


def test_no_circles():
    """import-linter compares siblings. This also sees a file that imports its own package's __init__."""
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                module = getattr(node, "module", alias.name)
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in files else module

    graph = {name: set(imported(path)) & files.keys() for name, path in files.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(files)


@pytest.mark.slow
def test_a_new_model_is_one_folder_and_one_entry(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "crjax")
    (copy / "estimators" / "tied").mkdir()
    (copy / "estimators" / "tied" / "__init__.py").write_text(
        "from crjax.estimators import cox\n"
        "from crjax.estimators.kinds import ModelKind\n"
        "METHODS, KIND = cox.METHODS, ModelKind('tied', 'A new model', 'Nothing.')\n"
        "def build(sample, *, tie_rule, **options):\n"
        "    print('rule', tie_rule + 1)\n"
        "    return cox.build(sample, **options)\n"
    )
    with (copy / "api" / "models.py").open("a") as models:
        models.write(
            "from crjax.estimators.tied import KIND\n"
            "__all__ += ['tied']\n"
            "def tied(table, outcome, formula, *, tie_rule=0, **options):\n"
            "    return _fit(KIND, table, outcome, formula, options, tie_rule=tie_rule)\n"
        )
    (tmp_path / "table.csv").write_text("t,c,z\n1,1,1\n2,1,0\n3,1,1\n4,0,0\n")
    command = "-m crjax fit table.csv --time t --cause c --formula z --model tied --tie-rule 2"
    done = subprocess.run(
        [sys.executable, *command.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith("rule 3\nA new model"), done.stderr


def test_the_released_example_of_adding_a_method():
    import jax.numpy as jnp

    from crjax.core import estimates
    from crjax.core.arrays import divide, pytree
    from crjax.core.attribution import Attribution, Shares
    from crjax.estimators._additive_model import Additive

    @pytree
    class EqualSplit(Attribution):
        def shares(self, sample, state, parameters):
            sizes = sample.candidates.sum(axis=1, keepdims=True)
            return Shares(divide(sample.candidates * 1.0, sizes), jnp.ones_like(sample.time))

    sample = crjax.Sample.from_arrays([1, 2, 3, 4], [1, 2, -1, 1], [1, 0, 1, 0], n_causes=2)
    model = Additive(EqualSplit())
    assert estimates.estimate(model, sample, estimates.solve(model, sample), estimates.Variance()).ok
