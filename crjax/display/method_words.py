"""What each method is called, and what it assumes, in plain words."""

_MCAR = "Whether a cause is known depends on nothing: not on time, the covariates or the cause (MCAR)."
_MAR = "Given time and the terms of the working models, whether a cause is known does not depend on the cause (MAR)"
_CONSTANT = "How a cause is reported does not depend on the covariates, nor on time within a period of the masking."

# For each method: its name in words, and what it assumes.
METHODS = {
    "cc": ("complete cases", "Subjects whose cause is not known are dropped, which is biased unless there are none."),
    "wmc": ("known causes scaled up", _MCAR),
    "t_optimal": ("known and unknown causes combined optimally", _MCAR),
    "ipw": ("inverse probability weighting", f"{_MAR}, and the model for whether a cause is known is right."),
    "dr": ("doubly robust", f"{_MAR}, and the model for whether it is known, or the model for the cause, is right."),
    "impute": (
        "causes imputed from a model",
        "Given time and the terms of the model for the cause, a cause is reported as the masking says, and that model "
        "is right.",
    ),
    "masked": ("masked sets shared among their causes", _CONSTANT),
    "gls": ("masked sets, by generalised least squares", _CONSTANT),
    "likelihood": ("maximum likelihood over each failure's candidate causes", ""),
}

# For each design: what it adds to a method's name, and what it assumes. The braces take the working models that must be
# right, from `RIGHT_MODELS`, `RIGHT_NESTED` or `RIGHT_LEARNERS`.
RESOLVED = (
    "with a second stage",
    "Given a masked failure's set, time and the terms of the working models, whether it is resolved does not depend "
    "on its cause, and {}. Nothing is assumed about the first stage's masking.",
)
VERIFIED = (
    "with verified causes",
    "Given a failure's label, time and the terms of the working models, whether it is verified does not depend on its "
    "true cause, and {}. Verified causes are right. Nothing is assumed about how often the other labels are right.",
)
NESTED = (
    "for nested sets",
    "Given time and the terms of the working models, a set is equally likely to be reported whichever of its causes "
    "is the true one (MAR), and {}.",
)

# Which working models must be right: for each method with a second stage, and for `dr` with nested sets. The braces
# take "resolved" or "verified".
RIGHT_MODELS = {
    "ipw": "the model for whether it is {} is right",
    "dr": "the model for whether it is {}, or the model for the cause, is right",
    "impute": "the model for the cause is right",
}
RIGHT_NESTED = "the models for how finely a cause is reported, or the model for the cause, are right"

RIGHT_LEARNERS = "both learners are about right: with learners, one alone does not make the standard errors right"
LEARNED = f"{_MAR}, and {RIGHT_LEARNERS}."

MISCLASSIFICATIONS = {
    "known": "The given probabilities of each reported cause, given the true one, are exact.",
    "estimated": "Causes are mistaken here as they were in the other study, which shares no subjects with this one.",
}
# The braces take the column that the misclassification is grouped by, if there is one.
CONSTANT_MISTAKES = (
    "Given the true cause{}, a mistake depends on neither time nor the covariates, nor on whether the cause is then "
    "masked or unknown."
)

MASKINGS = {
    "symmetric": "A set is equally likely to be reported whichever of its causes is the true one (symmetric masking).",
    "known": "The given probabilities of each set, given the cause, are right (known masking).",
    "diagnostic": "The given probabilities of each cause, given the set, are right (diagnostic masking).",
}

CENSORING = "Given the covariates, censoring and entry are independent of failure."
