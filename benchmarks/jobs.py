"""What is timed, on which data, and against whom."""

from pathlib import Path
from typing import NamedTuple

YARDSTICK = Path(__file__).parents[2] / "shared" / "wide.py"  # Cox dr in plain NumPy, kept beside the test data


class Peer(NamedTuple):
    name: str
    side: str  # "module:function" in this package, or "R:function" in peers.R
    needs: str | Path  # the package that must be installed, or the file that must be there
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
    "study-cox": Job(
        "The same study with Cox dr", "bordes", "ours:study_cox", [Peer("NumPy loop", "loops:study_cox", "numpy", 1e-6)]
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
    "cox": Job(
        "Cox, 10 covariates, 2 causes, 30% unknown, dr",
        "cohort",
        "ours:cox_dr",
        [
            Peer("survival.coxph (Rust), all causes as one", "peers:rust_cox", "survival", None),
            Peer("R: survival::coxph, all causes as one", "R:cox", "survival", None),
        ],
        scales=True,
    ),
    "cox-wide": Job(
        "Cox, 30 covariates, 10 causes, 30% unknown, dr",
        "wide",
        "ours:cox_wide",
        [Peer("plain NumPy", "peers:numpy_wide", YARDSTICK, 1e-5)],
        share=0.1,
    ),
    "likelihood": Job(
        "Cox's likelihood and its gradient in each row's 2 predictors, 30% unknown, float32",
        "cohort",
        "ours:likelihood",
        # TorchSurv casts its input to float32, so that is the precision of the comparison.
        [
            Peer("TorchSurv, one cause", "peers:torch_likelihood", "torchsurv", 1e-4),
            Peer("crjax in float64", "ours:likelihood_float64", "crjax", 1e-4),
        ],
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
        "Incidence with standard errors at 100 times, none missing",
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
    "forecast": Job(
        "That fit's forecast for all its units, from their own ages, at 3 horizons",
        "cohort",
        "ours:forecast",
        [Peer("the Weibull fit", "ours:weibull", "crjax", None)],
        scales=True,
    ),
    "scores": Job(
        "Scores of given risks, 2 causes, 3 times, 30% unknown, dr",
        "cohort",
        "ours:scores",
        [Peer("the Cox fit", "ours:cox_dr", "crjax", None)],
        scales=True,
    ),
    "own-scores": Job(
        "The same of the Cox fit's own risks, with predicting", "cohort", "ours:own_scores", [], scales=True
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
        "Cox dr, 3 causes: incidence of 10,000 profiles at 100 times, no standard errors",
        "three_causes",
        "ours:profiles",
        # Its steps are S ΔΛ, where ours are S (1 − exp(−ΔΛ)). The answers compared are for the complete causes.
        [Peer("R: riskRegression, one cause", "R:profiles", "riskRegression", 1e-3)],
        share=0.1,
    ),
    "fine-gray": Job(
        "Fine–Gray, 10 covariates, 2 causes, 30% unknown, dr",
        "cohort",
        "ours:fine_gray_dr",
        [Peer("R: mets::cifreg, one cause", "R:cifreg", "mets", None)],
        scales=True,
    ),
    "crr": Job(
        "Fine–Gray, 3 causes, none missing, tied",
        "tied_trial",
        "ours:fine_gray",
        [Peer("R: cmprsk::crr, one cause", "R:crr", "cmprsk", 1e-3)],
        share=0.003,
    ),
    "efron": Job(
        "Cox with Efron's ties and robust standard errors, 3 causes",
        "tied_trial",
        "ours:efron",
        [
            Peer("R: survival::coxph, one cause", "R:efron", "survival", 1e-5),
            Peer("crjax with Breslow's ties", "ours:breslow", "crjax", None),
        ],
        share=0.003,
    ),
    # The tests have the same scores as R's but robust variances, so their p-values are only close.
    "gray": Job(
        "Gray's test: p-values", "trial", "ours:gray", [Peer("R: cmprsk::cuminc", "R:gray", "cmprsk", 0.1)], share=0.003
    ),
    "time-trend": Job(
        "Cox and its tests of effects over time: p-values",
        "trial",
        "ours:time_trend",
        [Peer("R: survival::cox.zph, one cause", "R:time_trend", "survival", 0.1)],
        share=0.003,
    ),
    "marginal": Job(
        "Marginal risk difference at 3 times, 3 causes",
        "trial",
        "ours:marginal",
        [Peer("R: riskRegression::ate, one cause", "R:ate", "riskRegression", 0.02)],
        share=0.003,
    ),
    "marginal-large": Job(
        "Marginal risk difference at 3 times, 3 causes",
        "trial",
        "ours:marginal_estimates",
        # The differences are below 0.1, so this holds the thinned ones to 1e-4.
        [Peer("each subject's curve in full, no standard errors", "peers:every_subject", "crjax", 1e-3)],
        share=0.1,
    ),
    "jackknife": Job(
        "Cox dr, 10 terms, 3 causes, by default with the jackknife", "three_causes", "ours:cox_dr", [], share=0.0005
    ),
    "rare-cause": Job("The same, with 30 known failures of one cause", "rare_cause", "ours:cox_dr", [], share=0.1),
    "blanks": Job(
        "Cox dr, 10 terms, 3 causes, 3 incomplete columns: 20 imputations, their fits and the pooling",
        "with_blanks",
        "ours:imputed",
        [
            Peer("R: mice with 10 cycles, as here, and coxph", "R:mice", "mice", None),
            Peer("R: mice with its default 5 cycles, and coxph", "R:mice_default", "mice", None),
        ],
        share=0.01,
    ),
    "blanks-large": Job("The same", "with_blanks", "ours:imputed", [], share=0.1),
    "small": Job(
        "One additive fit, 500 rows",
        "small_cohort",
        "ours:additive",
        [Peer("R: mets::aalenMets, one cause", "R:additive", "mets", 1e-5)],
    ),
}
