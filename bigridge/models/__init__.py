"""Other penalties and losses, on the same sources, reduction and summary."""

from bigridge.models.classification import Classifier, classifier
from bigridge.models.generalized import GeneralizedFit, generalized_ridge
from bigridge.models.grouped.ridge import GroupedFit, grouped_ridge
from bigridge.models.lasso import lasso
from bigridge.models.linear import LinearFit
from bigridge.models.logistic import LogisticFit, logistic
from bigridge.models.penalties import fused_penalty
from bigridge.models.signs import sign_constrained
from bigridge.models.spike_slab import spike_and_slab

__all__ = [
    "Classifier",
    "GeneralizedFit",
    "GroupedFit",
    "LinearFit",
    "LogisticFit",
    "classifier",
    "fused_penalty",
    "generalized_ridge",
    "grouped_ridge",
    "lasso",
    "logistic",
    "sign_constrained",
    "spike_and_slab",
]
