"""What is timed, on which data, and against whom."""

from typing import NamedTuple


class Peer(NamedTuple):
    name: str
    side: str  # "module:function" in this package, or "R:function" in peers.R
    needs: str  # the package that must be installed
    tolerance: float | None  # on the answers' largest relative difference; None if the estimators differ


class Job(NamedTuple):
    title: str
    data: str  # a function of data.py
    ours: str
    peers: list[Peer]
    scales: bool = False  # whether to time crjax on a tenth of the rows too
    share: float = 1  # of the rows of the large tables


JOBS = {
    "study": Job(
        "Study: Bordes MAR, n = 1000, dr; 10,000 replicates",
        "bordes",
        "ours:study",
        [
            Peer("R: glm.fit, mets::aalenMets", "R:study", "mets", None),
            Peer("NumPy loop", "loops:study", "numpy", 1e-6),
        ],
    ),
    "study-model2": Job(
        "Study: Model 2, n = 500; 10,000 replicates",
        "masked",
        "ours:study_model2",
        [Peer("NumPy loop, SciPy BFGS", "loops:study_model2", "scipy", 1e-3)],
    ),
    "additive": Job(
        "Additive, 10 covariates, none missing",
        "cohort",
        "ours:additive",
        [Peer("R: mets::aalenMets, one cause", "R:additive", "mets", 1e-5)],
        scales=True,
    ),
    "additive-dr": Job(
        "Additive, 10 covariates, 30% unknown, dr",
        "cohort",
        "ours:additive_dr",
        [Peer("R: mets::aalenMets, one cause", "R:additive", "mets", None)],
        scales=True,
    ),
    "model1": Job(
        "Model 1, 10 covariates",
        "cohort",
        "ours:model1",
        [
            Peer("survival.coxph (Rust)", "peers:rust_cox", "survival", 1e-5),
            Peer("R: survival::coxph", "R:cox", "survival", 1e-5),
            Peer("lifelines.CoxPHFitter", "peers:lifelines_cox", "lifelines", 1e-3),
        ],
        scales=True,
    ),
    "incidence": Job(
        "Incidence with errors at 100 times, none missing",
        "cohort",
        "ours:incidence",
        [Peer("R: cmprsk::cuminc", "R:incidence", "cmprsk", 1e-8)],
        scales=True,
    ),
    "weibull": Job(
        "Weibull, 10 covariates, 2 causes",
        "cohort",
        "ours:weibull",
        [Peer("R: survival::survreg, one cause", "R:weibull", "survival", 1e-5)],
        scales=True,
    ),
    "inspections": Job(
        "Weibull, 2 covariates, 4 causes, 30% masked, a tenth of the units found failed at inspections",
        "field_returns",
        "ours:inspections",
        [],
        share=0.1,
    ),
    "matched": Job("Model 1 in matched pairs, 10 covariates", "matched_pairs", "ours:matched", [], scales=True),
    "profiles": Job(
        "Cox dr, 3 causes: incidence of 10,000 profiles at 100 times, no errors",
        "three_causes",
        "ours:profiles",
        # Its steps are S ΔΛ, where ours are S (1 − exp(−ΔΛ)). The answers compared are for the complete causes.
        [Peer("R: riskRegression, one cause", "R:profiles", "riskRegression", 1e-3)],
        share=0.1,
    ),
    "small": Job(
        "One additive fit, 500 rows",
        "small_cohort",
        "ours:additive",
        [Peer("R: mets::aalenMets, one cause", "R:additive", "mets", 1e-5)],
    ),
}
