"""A genotype score: its file for other programs, and what it loses where variants are absent."""

import logging
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import Floats, Mask, reciprocal
from bigridge.errors import BigridgeError, DataWarning
from bigridge.files import PathLike
from bigridge.formats.variants import Variants
from bigridge.genotypes.alignment import Alignment
from bigridge.genotypes.scores import unscorable, write_scores
from bigridge.inputs.schema import Schema
from bigridge.results.means import Plane
from bigridge.saving.targets import atomic_path, check_target
from bigridge.solvers.reduction import Reduction

MOST_LOST = 1 / 3


logger = logging.getLogger(__name__)


def require_variants(schema: Schema) -> tuple[Sequence[str], Variants]:
    """A panel's names and variants. Any other data is refused."""
    if schema.terms or not (schema.column_names and schema.variants):
        raise BigridgeError(
            "A file of scores (--scores) needs variants and alleles. Fit a panel of genotypes, or "
            "write the table of coefficients instead (--table)."
        )
    return schema.column_names, schema.variants


def save_scores(
    reduction: Reduction,
    coef: Callable[[], Floats],
    path: PathLike,
    overwrite: bool,
) -> None:
    """`coef` may cost a pass, so it is asked for once all else has been checked."""
    names, variants = require_variants(reduction.schema)
    inputs = list(reduction.training.paths())
    check_target(path, overwrite=overwrite, inputs=inputs)
    traits, effects = reduction.layout.response_labels(), np.atleast_2d(coef())
    with atomic_path(path, overwrite=overwrite, inputs=inputs) as draft:
        write_scores(draft, names, variants, traits, effects)
    if message := unscorable(names, variants):
        warnings.warn(message, DataWarning, stacklevel=3)


def require_enough(alignment: Alignment | None, planes: Callable[[], Sequence[Plane]]) -> float:
    """Warn of variants that are absent or in doubt, or refuse them. Return the share lost.

    The `planes` may cost a pass, and are asked for only if they are needed.
    """
    if alignment is None:
        return 0.0
    logger.info(alignment.note)
    absent, inferred = alignment.is_absent, alignment.is_inferred
    if not (absent.any() or inferred.any()):
        return 0.0
    parts = planes()
    lost, sentences = _share(absent, parts), []
    if lost > MOST_LOST:
        raise BigridgeError(
            f"{alignment.absences} They hold {lost:.0%} of the score's variance, and at most "
            f"{MOST_LOST:.0%} may be lost. Impute them, or fit again on the variants that both "
            "panels have (--extract)."
        )
    if absent.any():
        sentences.append(
            f"{alignment.absences} They take their training means, which loses {lost:.2%} of the "
            "score's variance."
        )
    if inferred.any():
        sentences.append(
            f"{alignment.inferences} They hold {_share(inferred, parts):.2%} of the score's "
            "variance. Put both panels on one strand to be sure of them."
        )
    warnings.warn(" ".join(sentences), DataWarning, stacklevel=2)
    return lost


def _share(chosen: Mask, planes: Sequence[Plane]) -> float:
    """The chosen variants' greatest share of Σ β² Var x, at Hardy-Weinberg and with no linkage.

    Where the coefficients are those of other columns, as of products, all variants count alike.
    """
    if len(planes[0].coef) != len(chosen):
        return float(chosen.mean())
    pairs = ((each.standardisation.x_mean, each.coef) for each in planes)
    squares = np.hstack([coef**2 * np.abs(mean * (2 - mean))[:, None] for mean, coef in pairs])
    return float((chosen @ squares * reciprocal(squares.sum(axis=0))).max())
