# Writes the numbers that test_against_lme4.py expects. From this directory: Rscript lme4.R
suppressMessages({
  library(lme4)
  library(glmmTMB)
})

# The test adds the same column.
cake$w <- 1 + seq_len(nrow(cake)) %% 4

# Conditional modes by term. lme4 splits a `||` term in two, but joins its modes again.
modes <- function(effects) {
  lapply(effects, function(table) list(levels = rownames(table), values = unname(as.matrix(table))))
}

covariances <- function(blocks, groups) {
  lapply(split(blocks, groups), function(parts) unname(as.matrix(Matrix::bdiag(parts))))
}

from_lme4 <- function(fit) {
  # The standard errors that come from the joint Hessian of the coefficients and the effects.
  se <- sigma(fit) * sqrt(diag(chol2inv(getME(fit, "RX"))))
  list(
    source = "lme4", params = I(unname(fixef(fit))), bse = I(se), scale = sigma(fit)^2,
    cov_re = covariances(unclass(VarCorr(fit)), names(getME(fit, "cnms"))),
    modes = modes(ranef(fit, condVar = FALSE)), loglik = as.numeric(logLik(fit))
  )
}

from_glmmTMB <- function(fit) {
  stopifnot(fit$fit$convergence == 0)
  blocks <- VarCorr(fit)$cond
  list(
    source = "glmmTMB", params = I(unname(fixef(fit)$cond)), scale = 1,
    cov_re = covariances(unclass(blocks), names(blocks)),
    modes = modes(ranef(fit, condVar = FALSE)$cond), loglik = as.numeric(logLik(fit))
  )
}

linear <- lmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore"
)
# At the default tolPwrss, glmer's log-likelihood for cbpp is wrong in the fourth decimal.
generalised <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-13)

fits <- list()
for (reml in c(TRUE, FALSE)) {
  add <- function(name, fit) {
    fits[[paste0(name, if (reml) "-REML" else "-ML")]] <<- from_lme4(fit)
  }
  plain <- function(formula, data) lmer(formula, data, REML = reml, control = linear)
  add("sleepstudy", plain(Reaction ~ Days + (1 + Days | Subject), sleepstudy))
  add("sleepstudy_uncorrelated", plain(Reaction ~ Days + (1 + Days || Subject), sleepstudy))
  add("sleepstudy_slope", plain(Reaction ~ Days + (0 + Days | Subject), sleepstudy))
  add("penicillin", plain(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin))
  add("pastes", plain(strength ~ 1 + (1 | batch) + (1 | batch:cask), Pastes))
  add("dyestuff2", plain(Yield ~ 1 + (1 | Batch), Dyestuff2))
  add("cake", lmer(
    angle ~ recipe + temp + (1 | recipe:replicate), cake,
    weights = w, REML = reml, control = linear
  ))
}

herds <- cbind(incidence, size - incidence) ~ period + (1 | herd)
ticks <- TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)
fits[["cbpp-ML"]] <- from_lme4(glmer(herds, cbpp, binomial, control = generalised))
fits[["grouseticks-ML"]] <- from_lme4(glmer(ticks, grouseticks, poisson, control = generalised))

# glmer has no REML, and off the canonical link it uses the expected Hessian, not the observed.
fits[["cbpp-HL01"]] <- from_glmmTMB(glmmTMB(herds, cbpp, binomial, REML = TRUE))
fits[["grouseticks-HL01"]] <- from_glmmTMB(glmmTMB(ticks, grouseticks, poisson, REML = TRUE))
for (link in c("probit", "cloglog")) {
  fits[[paste0("cbpp_", link, "-ML")]] <- from_glmmTMB(glmmTMB(herds, cbpp, binomial(link)))
}

packages <- c("lme4", "glmmTMB", "TMB", "Matrix")
versions <- c(R = format(getRversion()), sapply(packages, function(p) format(packageVersion(p))))
json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(10))
lines <- paste0('  "', names(fits), '": ', sapply(fits, json), collapse = ",\n")
cat('{"versions": ', json(as.list(versions)), ',\n "fits": {\n', lines, "\n}}\n",
  sep = "", file = "lme4.json"
)
