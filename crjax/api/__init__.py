"""The table level: a function for each model, and the `Fit` that they return."""

from crjax.api.models import *  # noqa: F403
