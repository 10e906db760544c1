# The recipe for the lme4 results that tests/mixed/test_random_terms.py holds frozen:
#   Rscript tests/saved/lme4.R > tests/saved/lme4.json
suppressMessages(library(lme4))
set.seed(1)

# Two crossed factors, unbalanced, with a covariate and weights.
n <- 120
cage <- sample(sprintf("c%02d", 1:20), n, replace = TRUE)
block <- sample(sprintf("b%d", 1:6), n, replace = TRUE)
age <- round(rnorm(n), 2)
w <- round(runif(n, 0.5, 3), 2)
effects <- rnorm(20)[factor(cage)] + 0.8 * rnorm(6)[factor(block)]
y <- round(4 + 0.5 * age + effects + rnorm(n) / sqrt(w), 3)

control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(y ~ age + (1 | cage) + (1 | block), weights = w, control = control)
predicted <- ranef(fit)

numbers <- function(values) paste0("[", paste(sprintf("%.10g", values), collapse = ", "), "]")
words <- function(values) paste0('["', paste(values, collapse = '", "'), '"]')
fields <- c(
  version = sprintf('"%s"', packageVersion("lme4")),
  y = numbers(y), age = numbers(age), w = numbers(w), cage = words(cage), block = words(block),
  variances = numbers(as.data.frame(VarCorr(fit))$vcov),
  fixed = numbers(fixef(fit)), fixed_se = numbers(sqrt(diag(vcov(fit)))),
  effects = numbers(c(predicted$cage[, 1], predicted$block[, 1])), fitted = numbers(fitted(fit))
)
cat("{\n", paste0('"', names(fields), '": ', fields, collapse = ",\n"), "\n}\n", sep = "")
