"""`help()` and tab completion show every argument of every public function, with its meaning, result and source."""

import inspect
from enum import Enum

import jax
import jedi
import pytest

import crjax
from crjax.api import models
from crjax.api.encoding import Encoded
from crjax.api.keywords import Options
from crjax.core.documentation.docstrings import entries, sections
from crjax.display.fit_tables import _ESTIMATE_TABLES, _OTHER_TABLES, curves_table
from crjax.display.journal.table import ResultTable
from crjax.display.plots import PLOTS
from crjax.results.derived import Results
from crjax.simulate.planning import SampleSize
from tests.public import members, public

EXPORTED = dict(public())
# Users get these from public functions, and call their methods, but never name them.
RETURNED = {cls.__name__: cls for cls in (Encoded, Results, ResultTable, SampleSize)}
CLASSES = {name: found for name, found in (EXPORTED | RETURNED).items() if inspect.isclass(found)}
MEMBERS = {name: member for each in CLASSES.items() if not issubclass(each[1], Enum) for name, member in members(*each)}
FUNCTIONS = {
    name: found for name, found in (EXPORTED | MEMBERS).items() if inspect.isroutine(found) and callable(found)
}


def described_names(found):
    parts = sections(inspect.getdoc(found))
    return {name for heading in ("Args", "Attributes") for group in entries(parts.get(heading, "")) for name in group}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_its_result(name):
    shown = inspect.signature(FUNCTIONS[name])
    assert described_names(FUNCTIONS[name]) == shown.parameters.keys() - {"self"}
    assert shown.return_annotation is None or "Returns" in sections(inspect.getdoc(FUNCTIONS[name]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_keyword_is_hidden(name):
    parameters = inspect.signature(FUNCTIONS[name]).parameters.values()
    rest = [each for each in parameters if each.kind is each.VAR_KEYWORD]
    # At the array level the signature stays open for `jax.jit`, after all the keywords.
    assert not rest or (name.startswith("crjax.estimators.") and rest[0].annotation is rest[0].empty)


@pytest.mark.parametrize("name", [name for name in EXPORTED if name in CLASSES])
def test_a_class_describes_its_arguments_or_its_attributes(name):
    cls = CLASSES[name]
    parts = sections(inspect.getdoc(cls))
    if "Args" in parts:
        assert described_names(cls) >= inspect.signature(cls).parameters.keys()
    else:
        assert "Attributes" in parts or issubclass(cls, Exception) or dict(members(name, cls))


def test_every_method_and_property_has_a_docstring():
    assert [name for name, found in MEMBERS.items() if not found.__doc__] == []


def test_every_public_name_has_an_example():
    assert [name for name, found in EXPORTED.items() if ">>>" not in (found.__doc__ or "")] == []


def test_every_estimator_gives_its_sources():
    models = [name.split(".")[2] for name in EXPORTED if name.startswith("crjax.estimators.") and name.endswith(".fit")]
    names = [name for model in models for name in (f"crjax.{model}", f"crjax.estimators.{model}.fit")]
    assert len(names) == 16
    assert [name for name in names if "References" not in sections(EXPORTED[name].__doc__)] == []


def test_tab_completion_offers_the_shared_keywords():
    completions = jedi.Interpreter("crjax.cox(table, outcome, 'age', mis", [{"crjax": crjax}]).complete()
    assert {"missing_model=", "misclassification="} <= {completion.name for completion in completions}


def test_one_list_of_static_names_serves_estimators_with_other_keywords():
    assert callable(jax.jit(crjax.estimators.additive.fit, static_argnames=("method", "ties")))


TABLE = {"t": [1, 2, 3, 4, 5, 6], "c": [1, 2, 2, 1, 0, 1], "z": [1, 0, 1, 0, 1, 0], "s": [0, 0, 0, 1, 1, 1]}
VALUES = {"method": "dr", "missing_model": "z", "cause_model": "z", "strata": "s", "imputations": 5, "auxiliary": "s"}


@pytest.mark.parametrize(
    ("model", "keyword"),
    [
        (model, keyword)
        for model in models.__all__
        for keyword in Options.__annotations__
        if keyword not in inspect.signature(getattr(crjax, model)).parameters
    ],
)
def test_a_keyword_that_a_model_does_not_show_is_refused(model, keyword):
    with pytest.raises(crjax.DataError, match=keyword):
        getattr(crjax, model)(TABLE, crjax.Outcome("t", "c"), "z", **{keyword: VALUES[keyword]})


@pytest.mark.parametrize(
    ("method", "makers"),
    [
        (crjax.Fit.plot, PLOTS.values()),
        (crjax.Fit.table, [*_ESTIMATE_TABLES.values(), *_OTHER_TABLES.values(), curves_table]),
    ],
    ids=["plot", "table"],
)
def test_plots_and_tables_show_the_keywords_of_all_their_kinds(method, makers):
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {(each.name, each.default) for each in parameters if each.kind is each.KEYWORD_ONLY}

    taken = set().union(*map(keywords, makers))
    of_every_kind = {"ax", "labels", "legend", "limits"}
    assert {name for name, _ in keywords(method)} - of_every_kind == {name for name, _ in taken} - of_every_kind
    assert {(name, default) for name, default in keywords(method) if name not in of_every_kind} <= taken
