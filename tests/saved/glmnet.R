# The recipe for the glmnet results that tests/models/test_glmnet.py holds frozen:
#   Rscript tests/saved/glmnet.R > tests/saved/glmnet.json
suppressMessages(library(glmnet))
set.seed(1)

# Means and scales differ by column, and the weights do not sum to n, so that each one matters.
n <- 40
p <- 12
noise <- matrix(rnorm(n * p), n) + rnorm(n) / 2
X <- round(sweep(sweep(noise, 2, runif(p, 0.5, 3), "*"), 2, rnorm(p, 0, 2), "+"), 2)
y <- round(6 + drop(noise %*% rnorm(p, 0, 2)) + 2 * rnorm(n), 2)
labels <- as.numeric(y + 3 * rnorm(n) > median(y))
w <- round(runif(n, 0.2, 5), 2)
factors <- c(0, Inf, round(runif(p - 2, 0.3, 4), 2))

models <- data.frame(
  model = c("ridge", "lasso", "elastic net", "binomial", "ridge factors", "lasso factors"),
  alpha = c(0, 1, 0.4, 0, 0, 1),
  lambda = c(2, 0.4, 0.6, 0.1, 2, 0.4)
)
settings <- expand.grid(
  rows = c(n, 10), weighted = c(FALSE, TRUE), intercept = c(TRUE, FALSE),
  standardize = c(TRUE, FALSE)
)

json_array <- function(values) {
  paste0("[", paste(sub("Inf", "Infinity", sprintf("%.10g", values)), collapse = ", "), "]")
}

run <- function(case) {
  rows <- seq_len(case$rows)
  is_binomial <- case$model == "binomial"
  fit <- glmnet(
    X[rows, ], (if (is_binomial) labels else y)[rows],
    family = if (is_binomial) "binomial" else "gaussian",
    alpha = case$alpha, lambda = case$lambda,
    weights = if (case$weighted) w[rows] else rep(1, case$rows),
    penalty.factor = if (grepl("factors", case$model)) factors else rep(1, p),
    intercept = case$intercept, standardize = case$standardize, thresh = 1e-22, maxit = 1e8
  )
  stopifnot(fit$jerr == 0)
  sprintf(
    paste0(
      '{"model": "%s", "alpha": %g, "lambda": %g, "rows": %d, "weighted": %s, "intercept": %s, ',
      '"standardize": %s, "coef": %s}'
    ),
    case$model, case$alpha, case$lambda, case$rows, tolower(case$weighted),
    tolower(case$intercept), tolower(case$standardize), json_array(as.numeric(coef(fit)))
  )
}

cases <- merge(models, settings)
cat(
  sprintf('{"version": "%s",', packageVersion("glmnet")),
  sprintf('"X": [\n%s],', paste(apply(X, 1, json_array), collapse = ",\n")),
  sprintf('"%s": %s,', c("y", "labels", "weights", "factors"),
          sapply(list(y, labels, w, factors), json_array)),
  sprintf('"cases": [\n%s]}', paste(sapply(split(cases, seq_len(nrow(cases))), run), collapse = ",\n")),
  sep = "\n"
)
