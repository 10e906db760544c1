"""What needs the full spectrum. Cholesky factors give way to it; the Krylov solver refuses it."""

from enum import Enum

import numpy as np

from bigridge.design.regression import Regression
from bigridge.errors import BigridgeError
from bigridge.numerics.blas import MAX_ORDER
from bigridge.spectrum.choice import Penalty
from bigridge.spectrum.rules import RULES


class Need(Enum):
    """What takes the full spectrum."""

    EIGENVALUES = "the eigenvalues themselves"
    RULE = "a penalty of 0, and the rules that need single eigenvalues or leave rows out"
    MODEL = "the lasso, fixed signs, spike and slab, and logistic ridge"
    EVERY_ROW = "diagnostics and the held-out accuracy"
    EVERY_COLUMN = "the sampling error"
    DRAWS = "draws from the posterior"
    MERGING = "shards, merging and adding data"


def has_spectrum(regression: Regression) -> bool:
    """Whether the full spectrum is known, or is only an eigensolve away."""
    return regression.route.method != "randomized"


def serves(regression: Regression, penalty: Penalty) -> bool:
    """Whether a fit at this penalty, or by this rule, can be had."""
    if has_spectrum(regression):
        return True
    if isinstance(penalty, str):
        return penalty in RULES and RULES[penalty].by_quadrature
    return bool(np.all(penalty))


def require_spectrum(regression: Regression, need: Need, subject: str) -> None:
    """Refuse `subject`, by that name, if the solver cannot meet its need."""
    if has_spectrum(regression):
        return
    remedy = exact_remedy(regression.layout.shape)
    if need is Need.RULE:
        remedy = f'"mml", "em", "gcv", "bayes" or a positive penalty; or {remedy}'
    raise BigridgeError(
        f"{subject} needs the full spectrum, which the randomized method does not have. "
        f"Use {remedy}."
    )


def exact_remedy(shape: tuple[int, int]) -> str:
    """What would give an exact summary in place of a randomized one."""
    if min(shape) > MAX_ORDER:
        return f"at most {MAX_ORDER:,} rows or at most that many columns"
    return 'method="gram" (--method gram), with more memory= (--memory) if it needs that'
