"""Cross-fitting: each failure's working probabilities, from learners that were trained without its fold.

They are π, the probability that the failure's cause is known, and h, the probabilities of the causes. With nested
masked sets a cause is reached in several steps, each of which has its own π and h.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crjax.core.attribution.learned import NEXT_TO_NONE
from crjax.core.attribution.sets import distinct_sets, overlapping_pair
from crjax.core.errors import DataError, FitError
from crjax.runtime.progress import progress_bar
from crjax.tables.folds import assign_folds
from crjax.tables.learners import Learner, predicted
from crjax.tables.prepared import Prepared


class _Step(NamedTuple):
    """One step from a set of causes towards a single cause. Its π is the chance of taking it, and h of each branch."""

    members: np.ndarray  # (m,) the causes in the set
    inside: np.ndarray  # (n,) the failures that are reported as this set, or as a part of it
    branches: np.ndarray  # (b, m) the smaller sets, or single causes, that the step leads to
    taken: np.ndarray  # (n,) the branch that each failure took, or −1


def learners_of(data: Prepared) -> dict[str, Learner]:
    """The table's working models that are learners, by name."""
    return {name: model for name, model in data.options.items() if isinstance(model, Learner)}


def cross_fitted(data: Prepared, seed: int) -> Prepared:
    """The table, with its `learned` probabilities. They stay None if no cause is in doubt, or if sets overlap."""
    overlaps = data.resolved is None and overlapping_pair(distinct_sets(data.candidates)) is not None
    if data.learned is not None or len(data.causes) < 2 or not data.is_open.any() or overlaps:
        return data
    steps = list(_steps(data))
    learners = learners_of(data)
    failed = data.set_sizes > 0
    pi_by_set = {}
    h = np.ones(data.candidates.shape)
    n_fits = len(steps) * sum(learner.folds for learner in learners.values())
    show_bar = all(learner.progress for learner in learners.values())
    with progress_bar(shown=show_bar, desc="Cross-fitting", total=n_fits, unit=" fits") as bar:
        missing_fit, cause_fit = (_CrossFit.of(data, name, seed, bar) for name in ("missing_model", "cause_model"))
        for step in steps:
            cause_fit.refuse_rare(step)
        for step in steps:
            went_on = np.where(step.inside, step.taken >= 0, -1)
            pi = missing_fit.probabilities(went_on, 2, step.inside)[:, 1]
            _refuse_impossible(data, (step.taken >= 0) & (pi == 0))
            pi_by_set[tuple((np.flatnonzero(step.members) + 1).tolist())] = pi
            # A cause's probability is the product of those of the branches that lead to it.
            branch_chances = np.maximum(
                cause_fit.probabilities(step.taken, len(step.branches), failed), NEXT_TO_NONE**0.5
            )
            h[:, step.members] *= (branch_chances @ step.branches)[:, step.members]
    return replace(data, learned={"missing_model": pi_by_set if len(steps) > 1 else pi, "cause_model": h})


def _steps(data: Prepared) -> Iterator[_Step]:
    """The one step of a second stage, or else a step from each set.

    Under MAR, the failures that take a step stand for those that do not.
    """
    singles = np.eye(len(data.causes), dtype=bool)
    if data.resolved is not None:
        yield _Step(np.ones(len(singles), bool), data.is_open, singles, np.where(data.is_open, data.resolved - 1, -1))
        return
    sets = distinct_sets(data.candidates)
    all_sets = np.vstack([sets, singles])
    below = ~(all_sets @ ~all_sets.T) & ~np.eye(len(all_sets), dtype=bool)  # [a, b]: set a is a proper subset of set b
    within = ~(data.candidates @ ~all_sets.T) & (data.set_sizes > 0)[:, None]  # [i, b]: failure i is within set b
    for index, members in enumerate(sets):
        largest = below[:, index] & ~(below @ below[:, index])  # the subsets that lie within no other
        taken = np.where(within[:, largest].any(axis=1), within[:, largest].argmax(axis=1), -1)
        yield _Step(members, within[:, index], all_sets[largest], taken)


def _refuse_impossible(data: Prepared, rows: np.ndarray) -> None:
    if rows.any():
        raise FitError(
            f"The learner of missing_model gives a probability of 0 to a cause that is known, at "
            f"{data.describe_rows(rows)}, so its weight would be infinite. Nothing is trimmed: choose a smoother "
            "learner, such as one with larger leaves, or bound its predict_proba yourself."
        )


class _CrossFit(NamedTuple):
    """One working model's learner, with the table's features and folds."""

    data: Prepared
    learner: Learner
    features: np.ndarray
    fold: np.ndarray
    seed: int
    bar: Any

    @classmethod
    def of(cls, data: Prepared, name: str, seed: int, bar: Any) -> "_CrossFit":
        """The learner of the working model `name`, with its features and folds.

        The features are the formula's terms and, as in a logistic working model, indicators of any groups and of the
        labels that a second stage followed up.
        """
        learner = learners_of(data)[name]
        design = getattr(data, name.replace("model", "design"))
        if design.shape[1] < 2:
            raise DataError(f"The formula of the Learner for {name} has no terms to learn from. Name some columns.")
        groups = [data.groups, None if data.misclassification is None else data.misclassification.codes]
        indicators = (codes[:, None] == np.arange(1, codes.max() + 1) for codes in groups if codes is not None)
        features = [design[:, 1:], *indicators]
        if data.resolved is not None:
            features += [(data.candidates == members).all(axis=1) for members in data.open_reports]
        return cls(data, learner, np.column_stack(features), assign_folds(data, learner.folds, seed), seed, bar)

    def refuse_rare(self, step: _Step) -> None:
        """Refuse a branch that occurs, but too rarely for every copy of the learner to be trained on it."""
        data, folds = self.data, self.learner.folds
        for branch, members in enumerate(step.branches):
            rows = step.taken == branch
            name = "|".join(np.array(data.causes)[members])
            count = int(data.unweighted_counts @ rows)
            if 0 < count < folds or len(np.unique(self.fold[rows])) == 1:
                raise DataError(
                    f"The cause {name!r} is too rare for a Learner with {folds} folds: it has {count:,} failures to "
                    f"learn from{'' if count < folds else ', all in one fold'}. Merge it with another cause, use fewer "
                    "folds, or use logistic working models."
                )
        if (step.taken < 0).all():
            raise DataError(
                f"No failure within the set {'|'.join(np.array(data.causes)[step.members])!r} has a known cause, so a "
                "Learner has nothing to learn from. Merge those causes."
            )

    def probabilities(self, classes: np.ndarray, n_classes: int, wanted: np.ndarray) -> np.ndarray:
        """Each class's probability for the `wanted` rows, learned from the other folds' rows whose class is not −1."""
        data = self.data
        chances = np.zeros((len(classes), n_classes))
        weights = data.unweighted_counts * (1 if data.weights is None else data.weights)
        for number in range(self.learner.folds):
            training = (self.fold != number) & (classes >= 0)
            held_out = (self.fold == number) & wanted
            if held_out.any() and not training.any():
                raise DataError("All the failures within one set are in one fold, so a Learner has none to learn from.")
            if held_out.any():
                training_data = self.features[training], classes[training], weights[training]
                chances[held_out] = predicted(
                    self.learner, self.seed, *training_data, self.features[held_out], n_classes
                )
            self.bar.update()
        return chances
