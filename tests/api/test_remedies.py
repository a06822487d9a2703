"""No message offers a remedy that would bias the results."""

import pytest

import crjax
from crjax import DataError, Outcome, Status
from crjax.tables import prepare


@pytest.mark.parametrize(
    ("columns", "outcome", "options", "caution"),
    [
        ({"t": [1, None, 3]}, {}, {}, "Keep those rows"),
        ({"t": [1, -1, 3]}, {}, {}, "would lose early failures"),
        ({"t": [1, ">60", 3]}, {}, {}, "is 60, on a censored row"),
        ({"e": [1, 0, 0]}, {"entry": "e"}, {}, "move the entry earlier by half of the step"),
        ({"e": [None, 0, 0]}, {"entry": "e"}, {}, "0 only for those watched from the start"),
        ({"d": [1, 0, 0], "c": [1, 0, 1]}, {"event": "d"}, {}, "competing ones too"),
        ({"d": [1, 0, 2]}, {"event": "d"}, {}, "a failure of any cause"),
        ({}, {"causes": [1]}, {}, "A competing cause must stay a cause"),
        ({"w": [1, None, 1]}, {}, {"weights": "w"}, "biases the results"),
        ({"x": [1, 2, None]}, {}, {"cause_model": "x"}, "a category of their own"),
        ({"x": [1, "<5", 7]}, {}, {"cause_model": "1", "formula": "x"}, "A blank drops its row"),
    ],
)
def test_errors_about_a_table_say_what_the_easy_way_out_costs(columns, outcome, options, caution):
    table = {"t": [1, 2, 3], "c": [1, 0, 2]} | columns
    with pytest.raises(DataError, match=caution) as raised:
        prepare(table, Outcome("t", "c", **outcome), **{"formula": None} | options)
    assert "remove those rows" not in str(raised.value)


def test_statuses_and_arrays_do_too():
    assert "Do not drop the rows or recode" in Status.MASKED_SETS.message
    assert "wider set" not in Status.UNRESOLVED_SET.message
    assert "unadjusted" in Status.INFINITE_COEFFICIENT.message
    with pytest.raises(DataError, match="censored when last seen"):
        crjax.Sample.from_arrays([1, float("nan")], [1, 0], n_causes=1)
