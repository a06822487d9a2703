"""The `cc` attribution: complete-case analysis."""

from typing import Any

from jax import Array

from crjax.core.arrays import pytree
from crjax.core.attribution.base import Attribution, Shares, for_whole_subject, known_cause_status, known_causes
from crjax.core.model import Solution
from crjax.core.sample import Sample


@pytree
class CompleteCase(Attribution):
    """`cc`: drop every subject whose cause is masked or unknown."""

    def solve(self, sample: Sample) -> Solution:
        return Solution(None, known_cause_status(sample), {})

    def shares(self, sample: Sample, state: Any, parameters: Any) -> Shares:
        kept = (sample.known | ~sample.failed).astype(sample.time.dtype)
        return Shares(known_causes(sample), for_whole_subject(sample, kept))

    def kept(self, sample: Sample) -> Array:
        return self.shares(sample, None, ()).exposure > 0
