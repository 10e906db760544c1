"""Held-out R² and processor time of the lasso and the elastic net, beside glmnet's in the same run.

Needs `Rscript` with glmnet, and the optional public data. Name some data sets to run only those.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from compare_models import DATA, print_table, splits, use_one_core

import bigridge as br
from bigridge import models

GLMNET = """
suppressMessages(library(glmnet))
given <- as.numeric(commandArgs(trailingOnly = TRUE))
read <- function(name) readBin(name, "double", file.size(name) / 8)
y <- read("y")
X <- matrix(read("X"), nrow = length(y), byrow = TRUE)
seconds <- function(code) sum(system.time(code)[c("user.self", "sys.self")])
set.seed(0)
tuning <- seconds(fit <- cv.glmnet(X, y, alpha = given, grouped = length(y) >= 30))
path <- seconds(glmnet(X, y, alpha = given))
X_test <- matrix(read("X_test"), ncol = ncol(X), byrow = TRUE)
writeBin(c(path, tuning, predict(fit, X_test, s = "lambda.min")), "results")
"""


def glmnet(X, y, X_test, l1_ratio):
    """The seconds for one path and for ten-fold cross-validation, and the latter's predictions."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": X, "y": y, "X_test": X_test}.items():
            values.astype(float).tofile(Path(folder, name))
        Path(folder, "run.R").write_text(GLMNET)
        subprocess.run(["Rscript", "run.R", str(l1_ratio)], cwd=folder, check=True)
        results = np.fromfile(Path(folder, "results"))
    return results[:2], results[2:]


def ours(X, y, X_test, l1_ratio):
    """The same from the data, for one path and for the default."""
    seconds = []
    for rule in ("gic", "auto"):
        start = time.process_time()
        fit = models.lasso(br.summarize(X, y), rule, l1_ratio=l1_ratio)
        seconds.append(time.process_time() - start)
    return np.array(seconds), fit.predict(X_test)


def compared(name, l1_ratio):
    seconds, errors, total = np.zeros((2, 2)), np.zeros(2), 0
    for X, y, X_test, y_test in splits(name):
        total += np.sum((y_test - y.mean()) ** 2)
        for index, run in enumerate((ours, glmnet)):
            taken, predicted = run(X, y, X_test, l1_ratio)
            seconds[index] += taken
            errors[index] += np.sum((y_test - predicted) ** 2)
    explained, (path, tuning) = 1 - errors / total, seconds[0] / seconds[1]
    return {
        "R²": f"{explained[0]:.3f}",
        "R² of cv.glmnet": f"{explained[1]:.3f}",
        "time / cv.glmnet's": f"{tuning:.2g}",
        "one path's time / glmnet's": f"{path:.2g}",
    }


def main(names):
    use_one_core()
    ours(np.eye(20, 3), np.arange(20.0), np.eye(3), 1)  # so that no import is timed
    for title, l1_ratio in (("lasso", 1), ("elastic net, 0.5", 0.5)):
        print_table(title, {name: compared(name, l1_ratio) for name in names})


if __name__ == "__main__":
    main(sys.argv[1:] or DATA)
