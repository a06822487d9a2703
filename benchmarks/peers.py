"""The Python peers' side. The data have no ties, so Efron's and Breslow's likelihoods are the same."""

from runpy import run_path

import numpy as np

from benchmarks.data import COVARIATES, WIDE
from benchmarks.jobs import YARDSTICK
from benchmarks.timing import Side


def rust_cox(table):
    import survival

    table = table.assign(failed=(table.cause > 0).astype(int))

    def run():
        return survival.coxph(f"Surv(time, failed) ~ {' + '.join(COVARIATES)}", data=table, ties="breslow")

    return Side(run, lambda fit: np.append(fit.coefficients, np.sqrt(np.diag(fit.var))))


def lifelines_cox(table):
    from lifelines import CoxPHFitter

    table = table[[*COVARIATES, "time"]].assign(failed=table.cause > 0)
    return Side(
        lambda: CoxPHFitter().fit(table, "time", "failed"), lambda fit: np.append(fit.params_, fit.standard_errors_)
    )


def torch_likelihood(table):
    import torch
    from torchsurv.loss.cox import neg_partial_log_likelihood

    time, failed = torch.tensor(table.time.to_numpy()), torch.tensor(table.cause.to_numpy() == 1)
    predictors = torch.tensor(table[COVARIATES[0]].to_numpy(), requires_grad=True)

    def run():
        loss = neg_partial_log_likelihood(predictors, failed, time, reduction="sum")
        return torch.autograd.grad(-loss, predictors)[0]

    return Side(run, lambda gradient: gradient[:1000].numpy())


def numpy_wide(table):
    cox_dr = run_path(str(YARDSTICK))["cox_dr"]
    columns = table.time.to_numpy(), table.seen.to_numpy(), table[WIDE].to_numpy()
    return Side(lambda: cox_dr(*columns), lambda found: np.append(found[0], np.sqrt(np.diag(found[1]))))


def every_subject(table):
    """crjax's marginal risk difference with no time thinned out."""
    import crjax

    fit = crjax.cox(table, crjax.Outcome("time", "cause"), COVARIATES)

    def mean(arm):
        curves = fit.predict("incidence", table.assign(z1=arm), [0.5, 1, 1.5], intervals=False, progress=False)
        return curves.estimate.to_numpy().reshape(len(table), -1).mean(axis=0)

    return Side(lambda: mean(1) - mean(0), lambda difference: difference)
