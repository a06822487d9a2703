"""A table of eight subjects, and its outcome, in which the cause -1 is unknown."""

import pandas as pd
import pytest

from crjax.tables import Outcome


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "t": [5.0, 2, 8, 3, 7, 1, 4, 6],
            "c": [1, 0, 2, 1, -1, 2, 0, 1],
            "age": [61.0, 47, 72, 55, 58, 66, 49, 70],
            "dose": [1.0, 2, 4, 1, 8, 2, 4, 16],
            "arm": ["b", "a", "c", "b", "a", "c", "a", "a"],
            "site": [2, 2, 10, 10, 2, 10, 2, 10],
        }
    )


@pytest.fixture
def outcome():
    return Outcome("t", "c", unknown=-1)
