"""A user's function is identified by all the variables that it reads, and keeps the values that they had."""

import pickle
from functools import partial, wraps
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from crjax.core.tracing.bindings import Bindings, Bound

RATE, OPTIONS = 1, {"rates": [1]}
SETTINGS, CONFIG = SimpleNamespace(rate=1), ModuleType("my_config")
CONFIG.rate = 1


class Base:
    rate = 1

    def __call__(self):
        return self.rate


class Law(Base):
    def __call__(self):
        return super().__call__()


def rate():
    return RATE


def decorated(function):
    return wraps(function)(lambda: function())


@pytest.mark.parametrize(
    ("function", "change"),
    [
        (rate, lambda patch: patch.setitem(globals(), "RATE", 2)),
        (lambda: sum(rate() for _ in "x"), lambda patch: patch.setitem(globals(), "RATE", 2)),
        (partial(lambda f: f(), decorated(rate)), lambda patch: patch.setitem(globals(), "RATE", 2)),
        (lambda: rate(), lambda patch: patch.setitem(globals(), "rate", lambda: 2)),
        (rate, lambda patch: patch.setattr(rate, "__code__", (lambda: 2).__code__)),
        (lambda: OPTIONS["rates"][0], lambda patch: patch.setitem(OPTIONS, "rates", [2])),
        (lambda: SETTINGS.rate, lambda patch: patch.setattr(SETTINGS, "rate", 2)),
        (lambda: CONFIG.rate, lambda patch: patch.setattr(CONFIG, "rate", 2)),
        (Law(), lambda patch: patch.setattr(Base, "rate", 2)),
    ],
)
def test_a_change_makes_another_function_and_leaves_the_first_as_it_was(function, change, monkeypatch):
    first = Bound(function)
    assert len({first, Bound(function)}) == 1
    change(monkeypatch)
    second = Bound(function)
    assert first != second
    assert first.bindings.digest != second.bindings.digest
    assert (first(), second(), function()) == (1, 2, 2)


def test_a_closure_and_an_array_changed_in_place():
    values, bound = np.zeros(1), []
    for shift in (1, 2):
        values[0] = 10 * shift
        bound.append(Bound(lambda: values[0] + shift))  # noqa: B023
    assert [each() for each in bound] == [11, 22]
    assert (values[0], shift) == (20, 2)


def test_the_present_value_returns_after_an_error_and_a_deleted_one_stays_deleted(monkeypatch):
    bound = Bound(lambda: RATE / 0)
    monkeypatch.delitem(globals(), "RATE")
    with pytest.raises(ZeroDivisionError):
        bound()
    assert "RATE" not in globals()


def test_a_pickle_keeps_the_values(monkeypatch):
    stored = pickle.dumps(Bound(rate))
    monkeypatch.setitem(globals(), "RATE", 2)
    assert pickle.loads(stored)() == 1


def test_a_cycle_ends_and_libraries_are_not_entered():
    cycle = []
    cycle.append(cycle)
    assert Bindings(lambda: np.median(cycle)).names == {"np", "median"}
