"""The meanings of the table level's arguments that functions in several layers take, as sources for `described`."""

TABLE_ARGUMENTS = """
Args:
    table: a pandas, polars or pyarrow table, or a dict of columns. It is never changed.
    outcome: an `Outcome`, which says which columns hold the time and the cause, and what the labels mean.
    formula: the covariates, as the right-hand side of a formula, such as "age + arm * stage", or as a list of
        column names.
"""

RESULT_ARGUMENTS = """
Args:
    kind: the curve: "incidence" (the cumulative incidence of each cause), "survival", "cumulative_hazard",
        "net_survival" (that of each cause if it acted alone) or "hazard"; or the integral of incidence,
        "time_lost", or of survival, "restricted_mean".
    newdata: whom the result is for: a dict or table of covariate profiles, a `CovariatePath`, or a `Marginal` or a
        list of them. The default is the mean of each term, in each stratum. For a fit with `by`, it is some of the
        groups' labels, and by default all of them.
    times: the times at which the curves are wanted. The default is the failure times, which are thinned if there
        are many: for a model with covariates, to at most 1,000, and for a `Marginal` to at most 96.
    against: a reference profile or group. The result is then the contrast of `newdata` with it.
    scale: "difference" or "ratio", for a contrast. A ratio has limits on the log scale, and is NaN unless both curves
        are above 0.
    level: the confidence level of the limits.
    limits: "wald", or "profile" for profile likelihood limits, which suit few failures far better. Those need a fit by
        a true likelihood. Standard errors and p-values stay Wald's.
    band: whether to add a simultaneous band, which holds for a cause at all times in `band_range` at once.
    band_range: the first and last time of the band. The default is from the 10th to the 90th percentile of the
        failure times.
    monotone: True for the running maximum of the raw curve, "isotonic" to pool adjacent violators, or False for the
        raw curve, which can dip.
    bandwidth: for "hazard", the half-width of the smoothing window. The default is a rule of thumb.
    seed: for the random draws of a band, or the choice of folds.
    intervals: whether to find standard errors and limits. For many profiles, False is far quicker.
    progress: whether work on several profiles shows a progress bar, once it has taken a few seconds.
    given: a time that the subjects are known to have survived, or the name of a column of `newdata` that has each
        profile's own. Curves and their integrals then start at that time.
    ahead: times counted from `given`, in place of `times`. The result then has both `time` and `ahead`.
    combine: causes to take together, in place of their members, as in {"any subtype": ["a", "b"]}. Their incidences
        and hazards add up, and their net survivals multiply.
    without: causes to remove, as if their hazards were 0 and the others' stayed as they are. That supposes that the
        causes act independently, which no data can confirm. Their lines are left out.
    causes: the causes to include, by their labels. The default is all of them.
    terms: the terms or columns to include. The default is all of them.
    others: other fits to set beside this one, as a dict by their names.
    folds: the number of parts for cross-validation. Each part has whole subjects or clusters.
    groups: a number of groups of predicted risk, such as 10, in which to compare observed and predicted risks.
    labels: a dict from any column, category, cause or heading to what it is to be called.
    ax: the matplotlib axes to draw on, or an array with one for each panel. The default is a new figure.
    legend: the legend's place: "right", "below", "above", or one of matplotlib's places inside the axes, such as
        "upper left"; or False for none.
"""

FORECAST_ARGUMENTS = """
Args:
    ahead: the horizons, as lengths of time counted from each unit's present age.
    newdata: a table with a row for each unit, to which the fit's column of counts applies if it has that. The
        default is every fitted subject who has not failed, from their last time and with their last covariates.
    given: the column of `newdata` that has the present ages, or one age for all. By default its units are new.
"""
