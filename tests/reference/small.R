# Writes small.json: Rscript tests/reference/small.R, from the top of the project.
library(lmerTest)
library(emmeans)

numbers <- function(x) {
  paste0("[", paste(ifelse(is.na(x), "null", signif(x, 8)), collapse = ", "), "]")
}
entry <- function(name, ...) {
  values <- list(...)
  fields <- paste0('"', names(values), '": ', sapply(values, numbers), collapse = ", ")
  paste0('  "', name, '": {', fields, "}")
}
tests <- function(name, fit, same = fit) {
  own <- coef(summary(fit))
  adjusted <- coef(summary(same, ddf = "Kenward-Roger"))
  two <- anova(fit, type = 2)
  three <- anova(fit, type = 3)
  kr <- tail(anova(same, type = 3, ddf = "Kenward-Roger"), nrow(three))
  entry(name, df = own[, "df"], p = own[, 5], kr_se = adjusted[, 2], kr_df = adjusted[, "df"],
    f2 = two$F, p2 = two$P, f3 = three$F, p3 = three$P, kr_f = kr$F, kr_ddf = kr$DenDF)
}
means <- function(name, grid, adjust) {
  own <- summary(grid)
  pairs <- summary(pairs(grid, adjust = adjust), infer = TRUE)
  first <- match("SE", names(own)) - 1
  entry(name, estimate = own[[first]], se = own$SE, df = own$df, lower = own[[first + 3]],
    pair = pairs[[match("SE", names(pairs)) - 1]], pair_lower = pairs[[match("df", names(pairs)) + 1]],
    p = pairs$p.value)
}

oats <- transform(as.data.frame(nlme::Oats), y = yield, N = factor(nitro))[-(1:5), ]
split_plot <- lmer(y ~ Variety * N + (1 | Block/Variety), oats)
children <- as.data.frame(nlme::Orthodont)[-c(3, 8, 9, 50, 77, 78, 100), ]
children$Sex <- factor(as.character(children$Sex))
growth <- lmer(distance ~ age * Sex + (age | Subject), children,
  control = lmerControl(optimizer = "bobyqa"))
empty <- lmer(y ~ Variety * N + (1 | Block), subset(oats, Variety != "Victory" | nitro < 0.5))
breaks <- glm(breaks ~ wool + tension, poisson, warpbreaks)
# pbkrtest ignores prior weights, so it gets the same model with each row scaled.
oats$s <- sqrt(1 + oats$nitro)
oats$varieties <- model.matrix(~ Variety, oats)[, -1] * oats$s
scaled <- lmer(I(y * s) ~ 0 + s + varieties + I(nitro * s) + (0 + s | Block), oats)
emm_options(lmer.df = "satterthwaite")
entries <- c(
  tests("oats", split_plot),
  tests("growth", growth),
  tests("weighted", lmer(y ~ Variety + nitro + (1 | Block), oats, weights = 1 + nitro), scaled),
  means("by", emmeans(split_plot, ~ Variety | N), "tukey"),
  means("holm", emmeans(split_plot, ~ N), "holm"),
  means("at_mean", emmeans(growth, ~ Sex), "none"),
  means("at", emmeans(growth, ~ Sex | age, at = list(age = c(8, 14))), "tukey"),
  means("empty", emmeans(empty, ~ N), "tukey"),
  means("ratios", emmeans(breaks, ~ tension, type = "response"), "tukey")
)
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "tests/reference/small.json")
