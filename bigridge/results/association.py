"""The mixed-model score test of each column: z = x̃ᵀ(K + λI)⁻¹ỹ / √(σ²/λ · x̃ᵀ(K + λI)⁻¹x̃)."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import erfc

from bigridge.arrays import DataFrame, Floats, Record, spans
from bigridge.errors import BigridgeError
from bigridge.planning import steps
from bigridge.results.posterior import Posterior
from bigridge.saving.output import data_frame
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.solvers.reduction import Reduction
from bigridge.thresholds import thresholds

BY_COMPONENT = ("power", "g-prior", "generalized", "pcr")
_ABSORBED = 1e-10  # of what a column would explain, if the covariates had left it alone


def require_testable(penalty: str | float) -> None:
    """Refuse a rule, or a number, that does not give all the columns one finite variance."""
    if penalty in (0, math.inf, *BY_COMPONENT):
        raise BigridgeError(
            "A test of association takes the columns as a random effect of one variance, which "
            f'the penalty {penalty!r} does not give. Fit with penalty="mml" (--penalty mml).'
        )


def require_one_penalty(posterior: Posterior) -> None:
    require_spectrum(posterior.data, Need.EVERY_COLUMN, "A test of association")
    posterior.data.schema.require_columns("A test of association")
    least = float(posterior.choice.penalty.min())
    require_testable(least if posterior.rule == "fixed" else posterior.rule)


def statistics(posterior: Posterior, response: int, span: slice = slice(None)) -> dict[str, Floats]:
    """`effect`, `se`, `z` and `p` of some columns, for one response.

    The effect is that of generalised least squares, β̃ / h with h = x̃ᵀ(K + λI)⁻¹x̃, and so is not
    shrunk. All are NaN for a column that is constant, or that the covariates already hold.
    """
    posterior, span = posterior.widened, slice(*span.indices(posterior.data.layout.n_columns))
    standard, own = (
        posterior.reduction.side_of(response).standardisation,
        posterior.of_response(response),
    )
    explained, solved = (
        posterior.explained()[response, span],
        posterior.solved_scales(response)[span],
    )
    removed = ((standard.x_loadings[:, span] * solved) ** 2).sum(axis=0)
    least = _ABSORBED * removed / (removed + own.choice.penalty)
    explained = np.where((solved > 0) & (explained > least), explained, np.nan)
    target = np.broadcast_to(posterior.target, len(standard.multiplier))[span]
    effect = target + (posterior.coef()[response, span] - target) / explained
    variance = own.coef_variance.item() or np.nan
    error = posterior.scales(response)[span] * np.sqrt(variance / explained)
    z = effect / error
    return {"effect": effect, "se": error, "z": z, "p": erfc(np.abs(z) / math.sqrt(2))}


def association_blocks(posterior: Posterior) -> Iterator[DataFrame]:
    """Consecutive parts of the table, with the response and the name as their first columns."""
    data, layout = posterior.data, posterior.data.layout
    (
        posterior.widened.coef(),
        posterior.widened.explained(),
    )  # their passes come first, while there is most room
    data.require_room("The table of associations", steps.TABLE_BLOCK_BYTES)
    for response, label in enumerate(layout.response_labels()):
        for span in spans(layout.n_columns, thresholds.table_block_rows):
            labels = {} if layout.single_response else {"response": label}
            columns = {
                "name": layout.column_labels()[span],
                **_variant_columns(data, response, span),
            }
            yield data_frame({**labels, **columns, **statistics(posterior, response, span)})


def association_table(posterior: Posterior) -> DataFrame:
    import pandas as pd

    steps.association_table(posterior.data)
    table = pd.concat(association_blocks(posterior))
    return table.set_index(
        "name" if posterior.data.layout.single_response else ["response", "name"]
    )


def _variant_columns(data: Reduction, response: int, span: slice) -> Record:
    schema = data.schema
    if schema.terms or not (variants := schema.variants):
        return {}
    known: Record = {
        "chromosome": variants.chromosomes,
        "position": variants.positions,
        "allele": variants.counted,
        "other_allele": variants.other,
    }
    columns = {name: values[span] for name, values in known.items() if values is not None}
    return columns | {"frequency": data.side_of(response).standardisation.x_mean[span] / 2}
