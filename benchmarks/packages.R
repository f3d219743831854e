# The R side of packages.py. Usage: Rscript packages.R PACKAGE FORMULA FAMILY FRAME.csv POWER
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
model <- as.formula(arguments[2])
family <- arguments[3]
data <- read.csv(arguments[4], stringsAsFactors = TRUE)
power <- as.numeric(arguments[5])
suppressMessages(library(package, character.only = TRUE))

fit_once <- function() {
  if (package == "lme4" && family == "gaussian") {
    lmer(model, data, REML = FALSE)
  } else if (package == "lme4") {
    glmer(model, data, family = family)
  } else if (family == "tweedie") {
    # glmmTMB's weights repeat rows, so a precision weight is an offset of the dispersion.
    glmmTMB(model, data, family = tweedie(), dispformula = ~ offset(-log(weight)),
            start = list(psi = qlogis(power - 1)), map = list(psi = factor(NA)))
  } else {
    glmmTMB(model, data, family = family)
  }
}

peak_memory <- function() {
  if (!file.exists("/proc/self/status")) return(NaN)
  line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) / 2^20
}

total <- 0
for (run in 1:15) {
  seconds <- system.time({
    fit <- suppressWarnings(fit_once())
    vcov(fit)
  })[["elapsed"]]
  llf <- as.numeric(logLik(fit))
  cat(sprintf('{"seconds": %f, "llf": %f, "memory": %f}\n',
              seconds, if (is.na(llf)) NaN else llf, peak_memory()))
  flush(stdout())
  total <- total + seconds
  if (total > 10) break
}
