"""Ways of writing the same data, and the fits that they are tried on."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce

import numpy as np
import pandas as pd

import crjax
from tests import cohorts

OUTCOME = crjax.Outcome("t", "c", censored="0", entry="start")
FORMULA = "x + arm"

RIGHTLY = np.array([[0.9, 0.06, 0.04], [0.03, 0.92, 0.05], [0.05, 0.02, 0.93]])


def estimated_by_site(names):
    counts = {site: pd.DataFrame(np.round(RIGHTLY * size), [*names], [*names]) for site, size in ((0, 100), (1, 60))}
    return crjax.Misclassification.from_counts(counts, by="site")


def known_mistakes(names):
    return crjax.Misclassification.known(pd.DataFrame(RIGHTLY, [*names], [*names]))


class ByArm:
    """A classifier that learns nothing, since the folds follow the order of the rows. Its answers go by the arm."""

    def fit(self, X, y, sample_weight=None):
        self.count = y.max() + 1

    def predict_proba(self, X):
        return np.where(X == 1, *{2: ([0.4, 0.6], [0.2, 0.8]), 3: ([0.3, 0.4, 0.3], [0.4, 0.2, 0.4])}[self.count])


LEARNERS = dict.fromkeys(("missing_model", "cause_model"), crjax.Learner(ByArm(), "arm"))

# A misclassification is given as a function of the causes' names.
# Between them they have every model and every method, and each option of the rows with several of both.
CASES = {
    "cox-dr": (crjax.cox, "unknown", {}),
    "weibull": (crjax.parametric, "sets", {}),
    "cox-impute-efron-strata": (crjax.cox, "sets", {"method": "impute", "ties": "efron", "strata": "site"}),
    "additive-ipw-weights": (crjax.additive, "unknown", {"method": "ipw", "weights": "w"}),
    "additive-t_optimal": (crjax.additive, "unknown", {"method": "t_optimal"}),
    "fine_gray-masked-censoring": (crjax.fine_gray, "sets", {"censoring": "site"}),
    "model1-gls-clusters": (crjax.cox_shared_effect, "sets", {"method": "gls", "cluster": "clinic"}),
    "model2": (crjax.cox_shared_baseline, "sets", {}),
    "nonparametric-wmc": (crjax.nonparametric, "unknown", {"method": "wmc", "by": "arm"}),
    "kernel-dr": (crjax.kernel, "unknown", {"bandwidth": {"x": 0.6, "arm": 2}}),
    "exponential-dr": (crjax.parametric, "unknown", {"method": "dr", "family": "exponential"}),
    "cox-dr-estimated-mistakes": (crjax.cox, "unknown", {"misclassification": estimated_by_site}),
    "weibull-known-mistakes": (crjax.parametric, "sets", {"misclassification": known_mistakes}),
    "additive-dr-verified": (crjax.additive, "unknown", {}),
    "cox-dr-learners-clusters": (crjax.cox, "unknown", LEARNERS | {"cluster": "clinic"}),
    "cox-dr-imputed": (crjax.cox, "unknown", {"imputations": 3, "strata": "site", "weights": "w"}),
}


def offers_cc(case):
    """Verified causes and learners need other methods, and imputations use the rows that `cc` would drop."""
    if case.endswith(("verified", "imputed")) or "learners" in case:
        return False
    return CASES[case][0] in (crjax.cox, crjax.additive, crjax.fine_gray, crjax.nonparametric)


@dataclass(frozen=True, eq=False)
class Written:
    """A case's table in one form, with what it takes to ask the same question of it and to read the answer back."""

    case: str
    table: pd.DataFrame
    options: dict = field(default_factory=dict)
    unit: float = 1  # what times were multiplied by
    shift: float = 0  # what was added to x
    names: str = "123"  # of the causes

    @cached_property
    def fit(self):
        model, _, options = CASES[self.case]
        formula = () if model is crjax.nonparametric else (FORMULA,)
        options = options | self.options
        if options.get("misclassification") is not None:
            options["misclassification"] = options["misclassification"](self.names)
        outcome = replace(OUTCOME, verified="v") if "v" in self.table else OUTCOME
        with warnings.catch_warnings(action="ignore", category=crjax.CrjaxWarning):
            return model(self.table, outcome, *formula, subject="id", counts="n", **options)

    def rows(self, table):
        return replace(self, table=table.reset_index(drop=True))

    def using(self, **options):
        return replace(self, options=self.options | options)


@cache
def original(case, complete=False):
    """Tied times and some delayed entry. Every form has the same columns, so that all share their compiled programs."""
    data, random, n = cohorts.simple(175, hide=None if complete else CASES[case][1]), np.random.default_rng(3), 175
    table = cohorts.frame(data).assign(id=range(n), source=range(n), n=1 + (np.arange(n) % 6 == 0) * 2)
    table["t"] += 0.05
    table["start"] = np.floor(table.t * random.random(n) * (random.random(n) < 0.2) * 20) / 20
    table = table.assign(site=random.integers(0, 2, n), clinic=random.integers(0, 12, n), w=random.uniform(1, 3, n))
    if case.endswith("verified"):
        true = cohorts.frame(cohorts.simple(175, hide=None)).c
        mistaken = table.c.where((random.random(n) < 0.6) | ~table.c.isin([*"123"]), random.choice([*"123"], n))
        table = table.assign(c=mistaken, v=true.where((true != "0") & (complete | (random.random(n) < 0.7)), ""))
    if case.endswith("imputed") and not complete:
        table = table.assign(x=table.x.mask(random.random(n) < 0.15), arm=table.arm.mask(random.random(n) < 0.1))
    return Written(case, table)


def repeated(written):
    table = written.table.loc[written.table.index.repeat(written.table.n)]
    return written.rows(table.assign(n=1, id=3 * table.id + table.groupby(level=0).cumcount()))


def split(written):
    table = written.table
    cut = (table.start + 0.37 * (table.t - table.start)).where(table.source % 4 == 0)
    first = table.assign(t=cut, c="0", **dict.fromkeys({"v"} & {*table}, ""))[cut.notna()]
    return written.rows(pd.concat([table.assign(start=cut.fillna(table.start)), first]))


def shuffled(written):
    return written.rows(written.table.sample(frac=1, random_state=0))


def renamed(written):
    """The new names sort the other way round."""
    labels = {name: written.table[name].str.translate(_RENAMING) for name in {"c", "v"} & {*written.table}}
    return replace(written.rows(written.table.assign(**labels)), names="zyx")


_RENAMING = str.maketrans("123", "zyx")


def in_another_unit(written):
    table = written.table
    return replace(written.rows(table.assign(t=table.t * 365.25, start=table.start * 365.25)), unit=365.25)


def shifted(written):
    return replace(written.rows(written.table.assign(x=written.table.x + 100)), shift=100)


REWRITINGS = {way.__name__: way for way in (repeated, split, shuffled, renamed, in_another_unit, shifted)}
IDENTITIES = (*REWRITINGS, "all_at_once", "cc_is_deleting", "nothing_missing")


@cache
def both_sides(case, identity):
    """Two fits that should give the same results."""
    written = original(case)
    if identity == "cc_is_deleting":
        written = split(written).using(method="cc")
        dropped = written.table.id[written.table.c.str.len() > 1]
        return written, written.rows(written.table[~written.table.id.isin(dropped)])
    if identity == "nothing_missing":
        written = original(case, complete=True).using(variance="robust")
        if "misclassification" in CASES[case][2]:  # labels that are never wrong
            never = written.using(misclassification=lambda names: crjax.Misclassification.known(np.eye(3)))
            return never, written.using(misclassification=None)
        if case.endswith("verified"):  # all of them
            return written, written.rows(written.table.drop(columns="v").assign(c=written.table.v.replace("", "0")))
        if case.endswith("imputed"):
            return written, written.using(imputations=None)
        return written, written.using(method="cc" if offers_cc(case) else "auto")
    ways = REWRITINGS.values() if identity == "all_at_once" else [REWRITINGS[identity]]
    ways = [way for way in ways if not (way is renamed and case.endswith("imputed"))]  # draws follow the causes' order
    return written, reduce(lambda so_far, way: way(so_far), ways, written)
