# Times one installed R package on a CSV file, for benches/measure.py. The last line printed is the result.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
values <- as.numeric(arguments[-(1:2)])
suppressMessages(library(sub("_.*", "", arguments[1]), character.only = TRUE))
seconds <- function(expression) system.time(expression)[["elapsed"]]

result <- switch(arguments[1],
  invgamstochvol = {
    spent <- seconds(fit <- lik_clo(as.matrix(data$y), values[1], values[2], values[3],
                                    NIT = 350, niter = 350, nproc = 1, nproc2 = 1))
    c(spent, fit[[1]])
  },
  stochvol = {
    set.seed(values[2])
    paths <- values[1]
    spent <- seconds(fit <- svsample(data$y, draws = 50000, burnin = 1000, priormu = c(0, 100),
                                     priorphi = c(5, 1.5), priorsigma = 1, quiet = TRUE,
                                     keeptime = if (paths > 0) "all" else "last",
                                     thinlatent = if (paths > 0) 50000 / paths else 1))
    sizes <- sapply(c("mu", "phi", "sigma"), function(name) {
      posterior::ess_bulk(as.numeric(fit$para[[1]][, name]))
    })
    c(spent, min(sizes))
  },
  stochvol_leverage = {
    set.seed(values[2])
    sampler <- if (values[1] > 0) svtlsample else svlsample
    spent <- seconds(fit <- sampler(data$y, draws = 30000, burnin = 1000, quiet = TRUE, keeptime = "last"))
    names <- c("mu", "phi", "sigma", "rho", if (values[1] > 0) "nu")
    c(spent, min(sapply(names, function(name) posterior::ess_bulk(as.numeric(fit$para[[1]][, name])))))
  },
  # A forecast needs only the last state. Storing and summarising all of them would triple stochvol's time.
  stochvol_default = seconds(svsample(data$y, quiet = TRUE, keeptime = "last")),
  NGSSEML = {
    x <- as.matrix(data[, -1])
    likelihood <- function() NGSSEML:::LikeF(Yt = data$y, Xt = x, model = "Poisson", StaPar = values, a0 = 0.2, b0 = 0.1)
    value <- -likelihood()
    c(seconds(for (i in 1:2000) likelihood()) / 2000, value)
  },
  BVAR = {
    set.seed(values[1])
    minnesota <- bv_minnesota(lambda = bv_lambda(mode = 0.2, sd = 0.4, min = 1e-4, max = 5), alpha = bv_alpha(mode = 2),
                              psi = bv_psi(mode = values[-1]), var = 1e7)
    spent <- seconds(fit <- bvar(data, lags = 4, n_draw = 25000, n_burn = 5000, verbose = FALSE,
                                 priors = bv_priors(hyper = "lambda", mn = minnesota),
                                 mh = bv_metropolis(adjust_acc = TRUE)))
    c(spent, posterior::ess_bulk(fit$hyper[, 1]), mean(fit$hyper[, 1]))
  },
  bvarsv = 55 * seconds(bvar.sv.tvp(as.matrix(data), p = 2, nrep = 900, nburn = 100))
)
cat(sprintf("%.12g", result), "\n")
