"""Jobs in threads keep their order, precision and warnings, and share caches and warning filters safely."""

import threading
import time
import warnings

import jax
import pytest

import crjax
from crjax.core.errors import collected_warnings, warn
from crjax.runtime.programs import LruCache
from crjax.runtime.threads import together
from crjax.runtime.warning_filters import restored_filters


@pytest.fixture
def sample(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    return crjax.Sample.from_arrays([1.0, 2.0], [1, 0], n_causes=1)


def test_jobs_overlap_keep_their_order_and_have_the_callers_precision(sample):
    meeting = threading.Barrier(2, timeout=60)

    def job(name):
        meeting.wait()
        return name, jax.enable_x64.value

    with jax.enable_x64(False):
        assert together(sample, [lambda: job("a"), lambda: job("b")]) == [("a", False), ("b", False)]
    with pytest.raises(ZeroDivisionError):
        together(sample, [lambda: 1, lambda: 1 / 0])


def test_one_thread_makes_a_cached_value_and_a_failure_is_not_cached(sample):
    kept, made = LruCache(4), []

    def make():
        time.sleep(0.05)
        made.append(object())
        return made[-1]

    with pytest.raises(ZeroDivisionError):
        kept.get("key", lambda: 1 / 0)
    assert together(sample, [lambda: kept.get("key", make)] * 4) == made * 4


def test_the_warnings_of_jobs_go_to_whoever_collects_the_callers(sample):
    with collected_warnings() as messages:
        together(sample, [lambda: warn("a"), lambda: warn("b")])
    assert sorted(messages) == ["a", "b"]


def test_filters_are_restored_by_the_last_to_leave():
    before, first, second = list(warnings.filters), restored_filters(), restored_filters()
    first.__enter__()
    warnings.filterwarnings("ignore", "only for a moment")
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert warnings.filters == before
