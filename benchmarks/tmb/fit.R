# Times TMB on the reactor: Rscript fit.R DATA.csv, in a scratch folder that holds cstr.cpp.
# Prints a line for the compilation and one for each fit: name, seconds, four estimates, four standard errors.
library(TMB)
cat("result compile", system.time(compile("cstr.cpp", flags = "-O2"))[3], "\n")
dyn.load(dynlib("cstr"))
d <- read.csv(commandArgs(TRUE)[1])

run <- function(name, step) {
  laplace <- name == "laplace"
  t <- sort(unique(round(c(d$time, seq(0, max(d$time), step)), 6)))
  y <- matrix(NA_real_, length(t), 2)
  y[match(round(d$time, 6), t), ] <- as.matrix(d[c("CA", "T")])
  u <- as.matrix(d[findInterval(t + 1e-9, d$time), c("F", "CA0", "T0", "Tcin", "Fc")])
  x <- apply(y, 2, function(v) approx(t, v, t, rule = 2)$y)
  if (!laplace) x <- x[1, , drop = FALSE]
  took <- system.time({
    data <- list(method = as.integer(laplace), t = t, u = u, y = y, r = c(4e-4, .64))
    start <- list(p = c(.839, .25, 4.165, .2305), logq = log(c(1e-3, 1)), x = x)
    obj <- MakeADFun(data, start, random = if (laplace) "x", DLL = "cstr", silent = TRUE)
    opt <- nlminb(obj$par, obj$fn, obj$gr, control = list(iter.max = 500, eval.max = 1000))
    sd <- sdreport(obj, skip.delta.method = TRUE)
  })[3]
  cat("result", name, took, opt$par[1:4], sqrt(diag(sd$cov.fixed))[1:4], "\n")
}

for (again in 1:9) run("ekf", 0.1)
for (again in 1:3) run("laplace", 0.02)
