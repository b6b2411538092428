# Reference values for booleans, ns(), cut(), ordered(), as.numeric() and groups of one row.
# From the repository's root: Rscript tests/reference/formulas.R
suppressMessages({library(lme4); library(splines); library(jsonlite)})

sleep <- transform(
  sleepstudy,
  late = as.numeric(as.character(Subject)) > 335,
  odd = Days %% 2 == 1,
  shift = c("a", "b", "c")[Days %% 3 + 1]
)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
models <- c(
  "late/Days + (1 | Subject)",
  "0 + late + (1 | Subject)",
  "0 + Days + late + odd + shift + (1 | Subject)",
  "Days:late + (1 | Subject)",
  "late + late:shift + (1 | Subject)",
  "late*odd*Days + (1 | Subject)",
  "0 + late:odd + (1 | Subject)",
  "Days:I(Days > 4) + (1 | Subject)",
  "0 + I(!late & Days < 7) + (1 | Subject)",
  "I(shift %in% c('a', 'b'))/Days + (1 | Subject)",
  "0 + ifelse(late, 1, 0) + I(odd * 2) + (1 | Subject)",
  "as.numeric(late)/Days + (1 | Subject)",
  "0 + I(Days > 4) + (0 + I(Days > 4) | Subject)",
  "0 + I(Days > 4) + (1 + I(Days > 4) | Subject)",
  "I(Days > 4) + (0 + I(Days > 4) | Subject)",
  "Days:odd + (1 + Days:odd | Subject)",
  "ns(Days, 3)*late + (1 | Subject)",
  "cut(Days, 3) + (1 | Subject)",
  "ordered(Days) + (1 | Subject)",
  "as.factor(Days) + (1 | Subject)"
)
fits <- sapply(models, simplify = FALSE, function(right) {
  m <- lmer(as.formula(paste("Reaction ~", right)), sleep, REML = FALSE, control = exact)
  list(llf = as.numeric(logLik(m)), params = I(unname(fixef(m))))
})

train <- data.frame(x = c(1, 2, 4, 4, 4, 4, 7, 11, 16, 22, 25, 29), f = rep(c("mid", "low", "high"), 4))
beyond <- data.frame(x = c(-6, 1, 3, 29, 40))
splines <- sapply(simplify = FALSE, c(
  "ns(x)", "ns(x, 2)", "ns(x, df=4)", "ns(x, df=7)", "ns(x, knots=c(5, 20))", "ns(x, df=4, intercept=TRUE)",
  "ns(x, df=3, Boundary.knots=c(2, 24))", "ns(x, knots=10, intercept=TRUE, Boundary.knots=c(-10, 50))"
), function(call) unname(predict(eval(str2lang(call), train), beyond$x)[, , drop = FALSE]))

factors <- sapply(simplify = FALSE, c(
  "cut(x, 4)", "cut(x, 4, right=FALSE)", "cut(x * 1000, 3, dig.lab=5)", "cut(x, c(30, 0, 4, 16))",
  "cut(x, c(1, 4, 29), include.lowest=TRUE)", "cut(x, c(1, 4, 29), right=FALSE, include.lowest=TRUE)",
  "cut(x, breaks=c(0, 4, 5, 6, Inf))", "cut(x + 1000, 3)", "cut(x, c(-Inf, 3, 12, Inf), labels=c('s', 'm', 'l'))",
  "cut(x, 3, labels=FALSE)", "cut(x, 3, ordered_result=TRUE)", "ordered(f)", "ordered(cut(x, 4))",
  "ordered(f, levels=c('low', 'mid', 'high'))", "factor(f, c('low', 'none', 'mid', 'high'), ordered=TRUE)",
  "factor(f, levels=c('low', 'mid', 'high'), labels=c('z', 'a', 'a'))", "as.numeric(factor(x))",
  "as.numeric(as.factor(f))", "as.numeric(factor(f, levels=c('low', 'none', 'mid', 'high')))",
  "as.numeric(cut(x, c(0, 4, 5, 6, 30)))", "as.numeric(relevel(factor(f), 'mid'))", "as.numeric(x > 4)"
), function(call) {
  value <- eval(str2lang(call), train)
  if (is.factor(value)) value <- droplevels(value)
  columns <- model.matrix(~value)[, -1, drop = FALSE]
  list(suffixes = I(sub("value", "", colnames(columns))), columns = unname(columns))
})

precise <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
ticks <- glmer(TICKS ~ cHEIGHT + (1 | INDEX), grouseticks, poisson, control = precise)
herds <- transform(cbpp, row = seq_along(herd))
herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | row), herds, binomial, control = precise)
single_rows <- lapply(list(ticks = ticks, herds = herds), function(m) {
  list(llf = as.numeric(logLik(m)), variance = VarCorr(m)[[1]][1])
})

all <- list(fits = fits, splines = splines, factors = factors, single_rows = single_rows)
write_json(all, "tests/reference/formulas.json", auto_unbox = TRUE, digits = 11)
