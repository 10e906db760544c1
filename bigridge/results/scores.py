"""A genotype score's file, for other programs."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from bigridge.arrays import Floats
from bigridge.errors import BigridgeError, DataWarning
from bigridge.files import PathLike
from bigridge.formats.variants import Variants
from bigridge.genotypes.scores import unscorable, write_scores
from bigridge.inputs.schema import Schema
from bigridge.saving.targets import atomic_path, check_target
from bigridge.solvers.reduction import Reduction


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
