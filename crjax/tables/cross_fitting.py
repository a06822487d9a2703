"""Each failure's π and h, from learners that were trained without its fold."""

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
    """One step from a set towards a cause, which has a π that it is taken, and an h for where it leads."""

    members: np.ndarray  # (m,) the set
    inside: np.ndarray  # (n,) the failures that got this far
    branches: np.ndarray  # (b, m) the smaller sets, or single causes, that it leads to
    taken: np.ndarray  # (n,) the branch that each failure took, or −1


def learners_of(data: Prepared) -> dict[str, Learner]:
    """Those of its working models that are learned."""
    return {name: model for name, model in data.options.items() if isinstance(model, Learner)}


def cross_fitted(data: Prepared, seed: int) -> Prepared:
    """The same table, with its `learned` probabilities. It has none if no cause is in doubt, or if its sets overlap."""
    overlaps = data.resolved is None and overlapping_pair(distinct_sets(data.candidates)) is not None
    if data.learned is not None or len(data.causes) < 2 or not data.is_open.any() or overlaps:
        return data
    steps, learners, failed = list(_steps(data)), learners_of(data), data.set_sizes > 0
    missing, cause = {}, np.ones(data.candidates.shape)
    fits, shown = len(steps) * sum(x.folds for x in learners.values()), all(x.progress for x in learners.values())
    with progress_bar(shown=shown, desc="Cross-fitting", total=fits, unit=" fits") as bar:
        of_missing, of_cause = (_CrossFit.of(data, name, seed, bar) for name in ("missing_model", "cause_model"))
        for step in steps:
            of_cause.refuse_rare(step)
        for step in steps:
            went_on = np.where(step.inside, step.taken >= 0, -1)
            chances = of_missing.probabilities(went_on, 2, step.inside)[:, 1]
            _refuse_impossible(data, (step.taken >= 0) & (chances == 0))
            missing[tuple((np.flatnonzero(step.members) + 1).tolist())] = chances
            # A cause's probability is the product of those of the branches that lead to it.
            within = np.maximum(of_cause.probabilities(step.taken, len(step.branches), failed), NEXT_TO_NONE**0.5)
            cause[:, step.members] *= (within @ step.branches)[:, step.members]
    return replace(data, learned={"missing_model": missing if len(steps) > 1 else chances, "cause_model": cause})


def _steps(data: Prepared) -> Iterator[_Step]:
    """That of a second stage, or one from each set. Under MAR, those who take a step stand for those who do not."""
    singles = np.eye(len(data.causes), dtype=bool)
    if data.resolved is not None:
        yield _Step(np.ones(len(singles), bool), data.is_open, singles, np.where(data.is_open, data.resolved - 1, -1))
        return
    sets = distinct_sets(data.candidates)
    every = np.vstack([sets, singles])
    below = ~(every @ ~every.T) & ~np.eye(len(every), dtype=bool)  # whether one set is a proper part of another
    within = ~(data.candidates @ ~every.T) & (data.set_sizes > 0)[:, None]
    for place, members in enumerate(sets):
        largest = below[:, place] & ~(below @ below[:, place])
        taken = np.where(within[:, largest].any(axis=1), within[:, largest].argmax(axis=1), -1)
        yield _Step(members, within[:, place], every[largest], taken)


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
        """As a logistic model would, it also knows any label that a second stage followed up, and any groups."""
        learner, design = learners_of(data)[name], getattr(data, name.replace("model", "design"))
        if design.shape[1] < 2:
            raise DataError(f"The formula of the Learner for {name} has no terms to learn from. Name some columns.")
        groups = [data.groups, None if data.misclassification is None else data.misclassification.codes]
        features = [design[:, 1:], *(x[:, None] == np.arange(1, x.max() + 1) for x in groups if x is not None)]
        if data.resolved is not None:
            features += [(data.candidates == members).all(axis=1) for members in data.open_reports]
        return cls(data, learner, np.column_stack(features), assign_folds(data, learner.folds, seed), seed, bar)

    def refuse_rare(self, step: _Step) -> None:
        """Every copy of the learner must have seen each branch that occurs at all."""
        data, folds = self.data, self.learner.folds
        for branch, members in enumerate(step.branches):
            rows, name = step.taken == branch, "|".join(np.array(data.causes)[members])
            count = int(data.head_counts @ rows)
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

    def probabilities(self, classes: np.ndarray, count: int, wanted: np.ndarray) -> np.ndarray:
        """Those of `count` classes for the `wanted` rows, learned from the rows whose class is not −1."""
        data, found = self.data, np.zeros((len(classes), count))
        weights = data.head_counts * (1 if data.weights is None else data.weights)
        for number in range(self.learner.folds):
            training, new = (self.fold != number) & (classes >= 0), (self.fold == number) & wanted
            if new.any() and not training.any():
                raise DataError("All the failures within one set are in one fold, so a Learner has none to learn from.")
            if new.any():
                seen = self.features[training], classes[training], weights[training]
                found[new] = predicted(self.learner, self.seed, *seen, self.features[new], count)
            self.bar.update()
        return found
