"""What a Fine–Gray model needs of a table's censoring and entry."""

from typing import Any

from crjax.core.errors import DataError
from crjax.estimators.fine_gray import CHANGING_COVARIATES, MOST_GROUPS
from crjax.tables.variables import fitted_columns, varies_within_subjects


def subdistribution_options(data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Check that the table suits a Fine–Gray model, and add the keywords of `fine_gray.build` that it decides."""
    columns = [*fitted_columns(data).values(), *([] if data.censoring is None else [data.censoring])]
    if any(varies_within_subjects(column, data.subject) for column in columns):
        raise DataError(CHANGING_COVARIATES)
    count = max(1, len(data._censoring.labels))
    if count > MOST_GROUPS:
        raise DataError(
            f"censoring={list(data._censoring.names)} makes {count:,} groups, and the limit is {MOST_GROUPS}. Merge "
            "those with similar follow-up, or cut a number into bands."
        )
    return options | {"cuts": None if data.periods is None else data.periods.cuts, "n_groups": count}
