# The R peers' side: Rscript peers.R FUNCTION TABLE.bin COLUMN...
# The table is a matrix of doubles, by column. The output is that of timing.py.

arguments <- commandArgs(trailingOnly = TRUE)
values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
table <- setNames(as.data.frame(matrix(values, ncol = length(arguments) - 2)), arguments[-(1:2)])
rm(values)
covariates <- paste0("z", 1:10)
with_errors <- function(fit) c(coef(fit), sqrt(diag(vcov(fit))))

# Chained equations in the cause and the cumulative hazard (White and Royston 2009), and a Cox model for each cause.
chained <- function(cycles) {
  suppressMessages({ library(mice); library(survival) })
  table$z1 <- factor(table$z1)
  table$failed <- table$cause > 0
  run <- function() {
    given <- cbind(table[covariates], seen = factor(table$seen), hazard = nelsonaalen(table, time, failed))
    completed <- complete(mice(given, m = 20, maxit = cycles, seed = 0, printFlag = FALSE), "all")
    lapply(1:3, function(cause) {
      formula <- reformulate(covariates, "Surv(table$time, seen == cause)")
      fits <- lapply(completed, function(one) coxph(formula, one))
      pool.scalar(sapply(fits, function(fit) coef(fit)[1]), sapply(fits, function(fit) vcov(fit)[1, 1]))
    })
  }
  list(run = run, answer = function(pooled) pooled[[1]]$qbar, scale = 1)
}

sides <- list(
  # aalenMets takes weights but not shares, so the nearest that R offers to dr is both working models and ipw.
  study = function() {
    suppressMessages(library(mets))
    one <- function(n = 1000) {
      z <- runif(n, 0, 2)
      rate <- 2 + 3 * z
      failure <- sqrt(rate^2 + 2 * rexp(n)) - rate
      time <- pmin(failure, rexp(n, 3))
      failed <- failure == time
      cause <- failed * (1 + (runif(n) * (rate + failure) > 1 + failure / 2 + z))
      known <- failed & runif(n) < plogis(failure + z - 0.2)
      design <- cbind(1, time, z)
      weight <- rep(1, n)
      weight[failed] <- known[failed] / glm.fit(design[failed, ], known[failed], family = binomial())$fitted.values
      glm.fit(design[known, ], cause[known] == 1, family = binomial())
      kept <- data.frame(time, cause, z, weight)[weight > 0, ]
      sapply(1:2, function(j) with_errors(aalenMets(Surv(time, cause == j) ~ z, kept, weights = kept$weight)))
    }
    list(run = function() replicate(200, one()), answer = function(result) 0, scale = 10000 / 200)
  },
  additive = function() {
    suppressMessages(library(mets))
    formula <- reformulate(covariates, "Surv(time, cause == 1)")
    list(run = function() aalenMets(formula, table), answer = with_errors, scale = 1)
  },
  cox = function() {
    library(survival)
    formula <- reformulate(covariates, "Surv(time, cause > 0)")
    list(run = function() coxph(formula, table, ties = "breslow"), answer = with_errors, scale = 1)
  },
  weibull = function() {
    library(survival)
    formula <- reformulate(covariates, "Surv(time, cause == 1)")
    list(run = function() survreg(formula, table), answer = function(fit) c(-coef(fit)[-1], 1) / fit$scale, scale = 1)
  },
  profiles = function() {
    suppressMessages({ library(riskRegression); library(prodlim); library(survival) })
    fit <- CSC(reformulate(covariates, "Hist(time, cause)"), table, ties = "breslow")
    times <- seq(0.01, 1, length.out = 100)
    run <- function() predict(fit, table[1:10000, ], times = times, cause = 1, product.limit = FALSE)
    list(run = run, answer = function(result) result$absRisk[, 100], scale = 1)
  },
  cifreg = function() {
    suppressMessages(library(mets))
    formula <- reformulate(covariates, "Event(time, cause)")
    list(run = function() cifreg(formula, table, cause = 1, propodds = NULL), answer = with_errors, scale = 1)
  },
  crr = function() {
    suppressMessages(library(cmprsk))
    run <- function() crr(table$time, table$cause, table[covariates], gtol = 1e-10)
    list(run = run, answer = function(fit) c(fit$coef, sqrt(diag(fit$var))), scale = 1)
  },
  efron = function() {
    library(survival)
    formula <- reformulate(covariates, "Surv(time, cause == 1)")
    list(run = function() coxph(formula, table, robust = TRUE), answer = with_errors, scale = 1)
  },
  gray = function() {
    suppressMessages(library(cmprsk))
    list(run = function() cuminc(table$time, table$cause, table$z1), answer = function(fit) fit$Tests[, "pv"], scale = 1)
  },
  time_trend = function() {
    library(survival)
    run <- function() cox.zph(coxph(Surv(time, cause == 1) ~ z1 + z2 + z3, table))
    list(run = run, answer = function(tests) tests$table[, "p"], scale = 1)
  },
  ate = function() {
    suppressMessages({ library(riskRegression); library(prodlim); library(survival) })
    table$z1 <- factor(table$z1)
    fit <- do.call(CSC, list(reformulate(covariates, "Hist(time, cause)"), table))
    run <- function() ate(fit, data = table, treatment = "z1", times = c(0.5, 1, 1.5), cause = 1, verbose = FALSE)
    list(run = run, answer = function(result) c(result$diffRisk$estimate, result$diffRisk$se), scale = 1)
  },
  mice = function() chained(10),
  mice_default = function() chained(5),
  incidence = function() {
    suppressMessages(library(cmprsk))
    run <- function() timepoints(cuminc(table$time, table$cause), seq(0.01, 1, length.out = 100))
    list(run = run, answer = function(result) t(result$est), scale = 1)
  }
)

side <- sides[[arguments[1]]]()
walls <- cpus <- numeric()
while (length(walls) <= 5 && sum(walls) < 20) {
  result <- NULL
  spent <- system.time(result <- side$run())
  walls <- c(walls, spent[["elapsed"]])
  cpus <- c(cpus, spent[["user.self"]] + spent[["sys.self"]])
}
later <- if (length(walls) > 1) -1 else 1
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(sprintf(
  '{"seconds": %g, "first_extra": %g, "cores": %g, "peak": %g, "answer": [%s]}\n',
  median(walls[later]) * side$scale, walls[1] - median(walls[later]), sum(cpus[later]) / sum(walls[later]),
  if (length(status)) 1024 * as.numeric(gsub("\\D", "", status)) else NaN,
  paste(sprintf("%.15g", side$answer(result)), collapse = ", ")
))
