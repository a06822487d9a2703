"""Any attribution's shares of the reported causes, corrected for misclassification."""

from typing import Any

from jax import Array

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares
from crjax.core.attribution.confusion import Confusion
from crjax.core.attribution.working_designs import designs_of, strata_left_out, with_group_terms
from crjax.core.devices.kernels import cross
from crjax.core.model import Solution
from crjax.core.sample import Sample
from crjax.core.status import first_failure


@pytree
class Corrected(Attribution):
    """The shares that `of_labels` gives the reported causes, times the inverse of the confusion matrix.

    The state and the parameters are those of `of_labels`.
    """

    of_labels: Attribution
    confusion: Confusion

    def solve(self, sample: Sample) -> Solution:
        state, status, diagnostics = with_group_terms(self.of_labels, self.confusion, sample).solve(sample)
        for design in designs_of(self.of_labels).values():
            diagnostics = diagnostics | strata_left_out(sample, design)
        events = self.fitted(sample, state).times(sample.weights).events
        # The corrected numbers of failures, in all and where a 0/1 covariate is 1. They can be negative, so they are
        # kept for diagnosis.
        implied = {"implied_failures": events.sum(axis=0), "implied_by_term": cross(sample.covariates, events)}
        return Solution(state, first_failure(self.confusion.status(sample), status), diagnostics | implied)

    def parameters(self, sample: Sample, state: Any, weights: Array) -> Any:
        return self.of_labels.parameters(sample, state, weights)

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        events, exposure = self.of_labels.shares(sample, state, parameters)
        return Shares(self.confusion.true_shares(sample, events.T).T, exposure)

    def kept(self, sample: Sample) -> Any:
        return self.of_labels.kept(sample)

    def inverse_probabilities(self, sample: Sample, state: Any) -> Array:
        return self.of_labels.inverse_probabilities(sample, state)


def uncorrected(attribution: Any) -> Any:
    """The attribution inside a `Corrected`; any other attribution as it is."""
    return attribution.of_labels if isinstance(attribution, Corrected) else attribution
