"""From a user's file or table to checked arrays. Nothing here imports JAX."""

from crjax.tables.outcome import Outcome
from crjax.tables.preparation import prepare
from crjax.tables.prepared import Prepared
from crjax.tables.profiles import CovariatePath, Profile
from crjax.tables.reading import read_table
from crjax.tables.writing import write_csv, write_text

__all__ = ["CovariatePath", "Outcome", "Prepared", "Profile", "prepare", "read_table", "write_csv", "write_text"]
