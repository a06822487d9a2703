"""From a user's table to checked arrays."""

from crjax.tables.outcomes.outcome import Outcome
from crjax.tables.populations import Marginal
from crjax.tables.preparation import prepare
from crjax.tables.prepared import Prepared
from crjax.tables.profiles import CovariatePath

__all__ = ["CovariatePath", "Marginal", "Outcome", "Prepared", "prepare"]
