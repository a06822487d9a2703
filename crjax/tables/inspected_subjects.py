"""Checking the (start, stop] rows of a subject whose failure was found at an inspection."""

from crjax.core.inspected_subjects import cannot_be_joined
from crjax.tables.prepared import Prepared
from crjax.tables.table import Table


def check_inspected_subjects(rows: Table, data: Prepared) -> None:
    """Refuse a subject whose rows, since it was last seen working, cannot be joined into one."""
    if data.after is None:
        return
    columns = {name: getattr(data, name) for name in ("time", "entry", "after", "subject", "covariates", "weights")}
    rows.refuse(
        cannot_be_joined({name: values for name, values in columns.items() if values is not None}),
        "A subject has a gap, or a change of covariates or weight, after it was last seen working "
        f"({data.outcome.after!r}),",
        "Its failure may have come before the gap or the change. Give the time since it was last seen working as one "
        "row, with the values that it had then.",
    )
