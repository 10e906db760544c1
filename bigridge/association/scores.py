"""Each variant's score xᵀV⁻¹ỹ, and the form xᵀV⁻¹x that gives its variance.

The scores are exact. The forms come from the leading components, and are calibrated by exact solves
for a sample of the variants. The hits are solved for exactly too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bigridge.arrays import Floats, Indices, Mask, bytes_in, spans
from bigridge.association.null_model import NullModel, Systems
from bigridge.association.traits import Traits
from bigridge.association.variants import chosen, map_tiles
from bigridge.blocks.source import COLUMNS, Source
from bigridge.blocks.views import Selection
from bigridge.design.by_columns import ColumnDesign
from bigridge.design.regression import Regression
from bigridge.engine.footprint import Footprint
from bigridge.engine.tiles import dense_form, read_lines
from bigridge.kernels.moments import column_sums
from bigridge.kernels.tile import CentredTile, Tile
from bigridge.numerics.nystrom import Nystrom
from bigridge.thresholds import thresholds

ABSORBED = 1e-10
"""The share of a column's squares below which the covariates have left nothing of it."""

_CALIBRATING, _LEAST_SOLVED = 32, 16
_HIT = 3.3  # far enough below 4 that no approximation hides a z which is beyond that
_FORM_TOLERANCE = 0.05  # a form's error is the square of this


class Scores(NamedTuple):
    """For each of all the q responses and b variants, (q, b). A variant with no test has NaN.

    Attributes:
        n: The rows that have the response and a call.
        mean: The variant's, over those.
        spread: (q,), the root mean square of the relative error in a z that was not solved for.
    """

    n: Floats
    mean: Floats
    effect: Floats
    se: Floats
    spread: Floats

    @property
    def z(self) -> Floats:
        return self.effect / self.se


def score(model: NullModel, x: Source, sets: Indices) -> Scores:
    """Test the columns of `x`, each with the set that `sets` gives it left out."""
    shape = model.regression.layout.n_responses, len(sets)
    n, mean, scores, forms = scanned = np.empty((4, *shape))
    for number in np.unique(sets).tolist():
        columns = np.flatnonzero(sets == number)
        scanned[:, :, columns] = _scan(model, chosen(x, columns), number)
    variances, spread = np.empty(shape), np.zeros(shape[0])
    for traits, own in zip(model.traits, model.variances, strict=True):
        variances[traits.responses] = np.where(own > 0, own, np.nan)[:, sets]
    if not model.is_complete:
        spread = _correct(model, x, sets, forms, scores / np.sqrt(variances * forms))
    return Scores(n, mean, scores / forms, np.sqrt(variances / forms), spread)


def count_calls(regression: Regression, traits: Sequence[Traits], x: Source) -> Floats:
    """For each response, how many of its rows have a value in each column: (q, b)."""
    kept = np.column_stack([each.design.kept for each in traits]).astype(float)
    footprint = Footprint(
        borrowed=kept.nbytes, per_tile_line=16 * len(traits), n_vectors=len(traits)
    )
    job, design = partial(_calls_in, kept), traits[0].design
    counts = map_tiles(regression, design, x, job, len(traits), footprint, "Counting calls").T
    n = np.empty((regression.layout.n_responses, x.shape[COLUMNS]))
    for each, own in zip(traits, counts, strict=True):
        n[each.responses] = own
    return n


def _calls_in(kept: Floats, columns: slice, tile: Tile) -> Floats:
    return kept.sum(axis=0) - tile.gap_sums(kept)


def _scan(model: NullModel, x: Source, number: int) -> Floats:
    """n, the mean, the score and the approximate form, (4, q, b), for columns of one set."""
    parts = zip(
        model.traits, model.residuals, model.ratios, model.approximations(number), strict=True
    )
    scanners = [
        _Scanner.of(traits, residuals[:, :, number], ratios[:, number], nystrom, model.single)
        for traits, residuals, ratios, nystrom in parts
    ]
    q = model.regression.layout.n_responses
    widest = max(each.exact.shape[1] + len(each.approximation.values) for each in scanners)
    footprint = Footprint(
        borrowed=bytes_in(scanners),
        per_task=16 * x.shape[0] * widest,
        per_tile_line=8 * (3 * widest + 8 * q),
        n_vectors=widest,
    )
    job, design = partial(_scan_tile, scanners, q), model.traits[0].design
    found = map_tiles(model.regression, design, x, job, 4 * q, footprint, "Testing")
    return found.T.reshape(4, q, -1)


@dataclass(frozen=True)
class _Scanner:
    """What some traits need of a tile. The vectors are multiplied by √w already.

    Attributes:
        exact: The traits' residuals (n, q), and then a basis of the unpenalised columns.
    """

    responses: Indices
    rows: _Rows
    exact: Floats
    approximation: Nystrom
    ratios: Floats
    single: bool

    @classmethod
    def of(
        cls, traits: Traits, residuals: Floats, ratios: Floats, approximation: Nystrom, single: bool
    ) -> _Scanner:
        design = traits.design
        exact = np.hstack([residuals, design.fixed_directions()]) * design.root
        weighted = approximation._replace(vectors=approximation.vectors * design.root)
        return cls(traits.responses, _Rows.of(design), exact, weighted, ratios, single)

    def __call__(self, stored: Tile) -> list[Floats]:
        """n, the mean, the score and the form, each of which broadcasts to (b, q)."""
        tile, q = stored.where(self.rows.kept), len(self.responses)
        centred, mean = self.rows.centred(tile)
        sums, whole = centred.sums(self.exact, self.rows.weights[:, None])
        squares = whole[:, 0] - (sums[:, q:] ** 2).sum(axis=1)
        squares[squares <= ABSORBED * whole[:, 0]] = np.nan
        along = centred.rmatmat(self.approximation.vectors, self.single)
        forms = self.approximation.forms(along, squares, self.ratios)
        n = tile.shape[0] - tile.gap_sums(np.ones((tile.shape[0], 1)))
        return [
            n,
            np.where(n, mean[:, None], np.nan),
            sums[:, :q],
            np.where(forms > 0, forms, np.nan),
        ]


class _Rows(NamedTuple):
    """All that a worker needs of a design, which has numbers for every fitted column too."""

    kept: Mask
    weights: Floats
    intercept: bool

    @classmethod
    def of(cls, design: ColumnDesign) -> _Rows:
        return cls(design.kept, design.weights, design.standardisation.intercept)

    def centred(self, tile: Tile) -> tuple[CentredTile, Floats]:
        """x - x̄ for a tile of the kept rows, with x̄ in its gaps; and x̄."""
        mean = column_sums(tile, self.weights).mean
        return tile.centred(mean * self.intercept, mean), mean


def _scan_tile(scanners: Sequence[_Scanner], q: int, columns: slice, tile: Tile) -> Floats:
    found = np.empty((tile.shape[1], 4, q))
    for scanner in scanners:
        for field, values in enumerate(scanner(tile)):
            found[:, field, scanner.responses] = values
    return found.reshape(len(found), -1)


def _correct(model: NullModel, x: Source, sets: Indices, forms: Floats, z: Floats) -> Floats:
    """Calibrate the `forms` (q, b) in place, make the hits' exact, and return the spread."""
    regression = model.regression
    most = max(_LEAST_SOLVED, int(thresholds.solved_hit_cells / math.prod(regression.layout.shape)))
    is_sampled, is_solved = np.zeros((2, *z.shape), bool)
    for response, sizes in enumerate(np.abs(z)):
        tested, hits = np.flatnonzero(np.isfinite(sizes)), np.flatnonzero(sizes > _HIT)
        is_sampled[response, [run[len(run) // 2] for run in _runs(tested, _CALIBRATING)]] = True
        is_solved[response, [run[sizes[run].argmax()] for run in _runs(hits, most)]] = True
    is_solved |= is_sampled
    exact, spread = _exact_forms(model, x, sets, is_solved), np.zeros(len(z))
    for response in np.flatnonzero(is_sampled.any(axis=1)).tolist():
        ratios = (exact[response] / forms[response])[is_sampled[response]]
        forms[response] *= np.median(ratios)
        spread[response] = np.sqrt(np.mean((ratios / np.median(ratios) - 1) ** 2)) / 2
    forms[is_solved] = exact[is_solved]
    return spread


def _runs(columns: Indices, count: int) -> list[Indices]:
    """Up to so many runs of about equal length, none of them empty."""
    return np.array_split(columns, min(count, len(columns))) if len(columns) else []


def _exact_forms(model: NullModel, x: Source, sets: Indices, wanted: Mask) -> Floats:
    """xᵀV⁻¹x where it is `wanted` (q, b), and NaN elsewhere."""
    exact = np.full(wanted.shape, np.nan)
    cells = [np.nonzero(wanted[traits.responses]) for traits in model.traits]
    most = max(len(places) for places, _ in cells)
    for some in spans(most, model.at_once(most)):
        systems = [
            Systems(_adjusted(traits.design, x, columns[some]), places[some], sets[columns[some]])
            for traits, (places, columns) in zip(model.traits, cells, strict=True)
        ]
        solved = model.solve(systems, _FORM_TOLERANCE, "Solving for the hits")
        for traits, each, (_, columns), own in zip(
            model.traits, systems, cells, solved, strict=True
        ):
            exact[traits.responses[each.places], columns[some]] = np.vecdot(each.right.T, own.T)
    model.release()
    return exact


def _adjusted(design: ColumnDesign, x: Source, columns: Indices) -> Floats:
    """Some columns in the design's rows, weighted and free of the covariates: (n, b)."""
    if not len(columns):
        return np.empty((design.order, 0))
    tile = read_lines(
        Selection(x, COLUMNS, columns), COLUMNS, dense_form(x), slice(0, len(columns))
    )
    centred, _ = _Rows.of(design).centred(tile.where(design.kept))
    return design.project(centred.to_array() * design.root)
