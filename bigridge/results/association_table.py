"""The table of a fit's tests of association."""

from collections.abc import Iterable, Iterator

import numpy as np

from bigridge.arrays import DataFrame, Record, shifted, span_length, spans
from bigridge.association.tails import errors_from_p
from bigridge.design.regression import Regression
from bigridge.planning import steps
from bigridge.results.association import TestedBlock
from bigridge.saving.output import data_frame
from bigridge.thresholds import thresholds


def frames(data: Regression, blocks: Iterable[TestedBlock]) -> Iterator[DataFrame]:
    """Yield consecutive parts of the table, which start with the response and the name."""
    data.require_room("The table of associations", steps.TABLE_BLOCK_BYTES)
    for block in blocks:
        for response, label in enumerate(data.layout.response_labels()):
            labels = {} if data.layout.single_response else {"response": label}
            for some in spans(span_length(block.span), thresholds.table_block_rows):
                yield data_frame(labels | _columns(block, response, some))
        del block  # or its names would stay while the next file's are read


def whole(data: Regression, blocks: Iterable[TestedBlock], n_variants: int) -> DataFrame:
    """The table by response and name. It is refused before any pass if it has no room."""
    import pandas as pd

    layout = data.layout
    steps.association_table(data, n_variants * layout.n_responses)
    parts = list(frames(data, blocks))
    if layout.single_response:
        return pd.concat(parts).set_index("name")
    places = {label: at for at, label in enumerate(layout.response_labels())}
    parts.sort(key=lambda part: places[part["response"].iloc[0]])
    return pd.concat(parts).set_index(["response", "name"])


def _columns(block: TestedBlock, response: int, some: slice) -> Record:
    """The table's columns for one response, and for `some` of a block's variants."""
    n, mean, effect, se, log10_p, odds = (field[response, some] for field in block.tests)
    span = shifted(some, block.span.start)
    columns: Record = {"name": block.names[span]}
    if variants := block.variants:
        known: Record = {
            "chromosome": variants.chromosomes,
            "position": variants.positions,
            "allele": variants.counted,
            "other_allele": variants.other,
        }
        columns |= {name: values[span] for name, values in known.items() if values is not None}
        columns["frequency"] = mean / 2
    columns |= {"effect": effect, "se": se, "z": effect / se, "p": 10**-log10_p}
    columns |= {"log10_p": log10_p, "n": n.astype(np.intp)}
    if block.has_odds:
        columns |= {"log_odds_ratio": odds, "log_odds_ratio_se": errors_from_p(odds, log10_p)}
    return columns
