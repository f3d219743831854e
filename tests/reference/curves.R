# Writes curves.json: Rscript tests/reference/curves.R, from the top of the project.
# With cubic regression splines and the same knots, mgcv fits the same models as hglm does.
library(mgcv)
library(nlme)

numbers <- function(x) paste0("[", paste(signif(x, 8), collapse = ", "), "]")
entry <- function(name, ...) {
  values <- list(...)
  fields <- paste0('"', names(values), '": ', sapply(values, numbers), collapse = ", ")
  paste0('  "', name, '": {', fields, "}")
}
rows <- c(1, 20, 50, 90, 130)
smooth <- function(name, fit) {
  found <- predict(fit, se.fit = TRUE)
  entry(name, eta = found$fit[rows], se = found$se.fit[rows], edf = sum(fit$edf), scale = fit$sig2)
}
series <- function(name, fit) {
  own <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  entry(name, restricted = logLik(fit), variance = fit$sigma^2, own = own, beta = coef(fit))
}

chicks <- transform(ChickWeight, Chick = factor(as.character(Chick)))
months <- data.frame(value = c(nottem), month = rep(0:11, 20))
crash <- accel ~ s(times, bs = "cr", k = 15)
entries <- c(
  smooth("reml", gam(crash, data = MASS::mcycle, method = "REML")),
  smooth("ml", gam(crash, data = MASS::mcycle, method = "ML")),
  smooth("tensor", gam(stations ~ s(mag, bs = "cr", k = 8) + te(lat, long, k = 6),
    family = poisson, data = quakes, method = "REML")),
  smooth("by_factor", gam(weight ~ Diet + s(Time, by = Diet, bs = "cr", k = 6) + s(Chick, bs = "re"),
    data = chicks, method = "REML")),
  smooth("by_number", gam(stations ~ s(depth, by = mag, bs = "cr", k = 6), data = quakes,
    method = "REML")),
  smooth("cyclic", gam(value ~ s(month, bs = "cc", k = 13), knots = list(month = 0:12),
    data = months, method = "REML")),
  series("milk", gls(protein ~ Diet + Time, Milk, correlation = corAR1(form = ~ Time | Cow))),
  series("rats", gls(weight ~ Time * Diet, BodyWeight,
    correlation = corExp(form = ~ Time | Rat, nugget = TRUE), control = list(opt = "optim"))),
  series("wheat", gls(yield ~ variety + latitude + longitude, Wheat2,
    correlation = corExp(c(20, 0.2), form = ~ latitude + longitude, nugget = TRUE),
    control = list(opt = "optim")))
)
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "tests/reference/curves.json")
