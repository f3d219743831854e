# Writes ordinal.json: Rscript tests/reference/ordinal.R > tests/reference/ordinal.json
library(ordinal)
library(jsonlite)

describe <- function(data, formula, link, fit, integration = "laplace") {
  table <- coef(summary(fit))
  cuts <- seq_along(fit$alpha)
  variances <- if (inherits(fit, "clmm")) lapply(VarCorr(fit), c) else setNames(list(), character())
  list(
    data = unbox(data), formula = unbox(formula), link = unbox(link),
    integration = unbox(integration), llf = unbox(c(logLik(fit))), aic = unbox(AIC(fit)),
    thresholds = unname(table[cuts, 1]), threshold_errors = unname(table[cuts, 2]),
    params = unname(table[-cuts, 1]), bse = unname(table[-cuts, 2]), covariances = variances
  )
}
mixed <- function(data, formula, link, nAGQ = 1) {
  fit <- clmm(as.formula(formula), data = get(data), link = link, nAGQ = nAGQ)
  describe(data, formula, link, fit, if (nAGQ > 1) "quadrature" else "laplace")
}
plain <- function(data, formula, link) {
  describe(data, formula, link, clm(as.formula(formula), data = get(data), link = link))
}

judged <- "rating ~ temp + contact + (1 | judge)"
cases <- list(
  plain("wine", "rating ~ temp + contact", "logit"),
  plain("wine", "rating ~ temp + contact", "cloglog"),
  mixed("wine", judged, "logit"),
  mixed("wine", judged, "probit"),
  mixed("wine", judged, "cloglog"),
  mixed("wine", judged, "logit", 25),
  mixed("wine", judged, "cloglog", 25),
  mixed("soup", "SURENESS ~ PROD + (1 | RESP)", "logit"),
  mixed("soup", "SURENESS ~ PROD + (1 | RESP) + (1 | RESP:PROD)", "probit")
)
cat("[\n", paste(sapply(cases, toJSON, digits = 6), collapse = ",\n"), "\n]\n", sep = "")
