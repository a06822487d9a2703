"""From a user's table to checked arrays."""

from crjax.tables.learners import Learner
from crjax.tables.outcomes.outcome import Outcome
from crjax.tables.populations import Marginal
from crjax.tables.preparation import prepare
from crjax.tables.prepared import Prepared
from crjax.tables.profiles import CovariatePath

__all__ = ["CovariatePath", "Learner", "Marginal", "Outcome", "Prepared", "prepare"]
