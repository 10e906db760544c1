"""Pictures of the tests of association."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, chdtri

from bigridge.arrays import DataFrame, Floats, Indices
from bigridge.association.outcome import MEDIAN_CHI_SQUARE
from bigridge.errors import BigridgeError, require_choice, require_count
from bigridge.formats.format import in_natural_order
from bigridge.formats.variants import Variants
from bigridge.genotypes.variants import plain_chromosome
from bigridge.plot.labels import BLUE, GREY, ORANGE, drawable, titled_axes
from bigridge.results.association import Association
from bigridge.results.summary import Fit
from bigridge.results.text import MAX_RESPONSES_SHOWN

_LEVEL = 0.05
_CELLS = 1500, 400  # across and up: one point in each is all that can be seen
_LABEL_GAP = 0.022  # of the width


class _Points(NamedTuple):
    """One response's -log₁₀ p, with what places and names each."""

    heights: Floats
    names: Sequence[str]
    chromosomes: Sequence[str] | None
    positions: Indices | None

    @classmethod
    def of(cls, tested: Fit | DataFrame, response: int | str) -> Self:
        if hasattr(tested, "columns"):
            return cls._from_table(cast(DataFrame, tested), response)
        fit, heights = drawable(tested), []
        position = fit._reduction.layout.response_position(response)
        for block in Association(fit._posterior).blocks():
            heights.append(block.tests.log10_p[position].copy())
        variants = block.variants or Variants((), ())
        return cls(np.concatenate(heights), block.names, variants.chromosomes, variants.positions)

    @classmethod
    def _from_table(cls, table: DataFrame, response: int | str) -> Self:
        table = table.reset_index()
        if not {"name", "log10_p"} <= set(table):
            raise BigridgeError("This table has no name or log10_p. Pass one from association().")
        if "response" in table:
            labels = table["response"].unique().tolist()
            if not isinstance(response, str):
                response = labels[require_count("response", response, 0, len(labels) - 1)]
            require_choice("response", response, labels)
            table = table[table["response"] == response]
        chromosomes = table["chromosome"].astype(str).tolist() if "chromosome" in table else None
        positions = table["position"].to_numpy() if "position" in table else None
        return cls(table["log10_p"].to_numpy(), table["name"].tolist(), chromosomes, positions)


def manhattan(fit: Fit | DataFrame, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """Each column's -log₁₀ p along the genome, with Bonferroni's 5% line and the top hit named.

    In place of the fit it takes a table from `association`, such as that of another panel.
    """
    heights, names, chromosomes, positions = _Points.of(fit, response)
    tested = np.flatnonzero(np.isfinite(heights))
    ax = titled_axes(ax, "Association", "chromosome" if chromosomes else "column", "-log₁₀ p")
    places, shades = np.arange(len(heights), dtype=float), np.zeros(len(heights), np.intp)
    if chromosomes:
        places, shades = _along_the_genome(ax, chromosomes, positions)
    if len(tested) == 0:
        return ax
    line = -math.log10(_LEVEL / len(tested))
    shown = tested[_visible(places[tested], heights[tested])]
    colours = np.where(heights[shown] > line, ORANGE, np.array([BLUE, GREY])[shades[shown] % 2])
    ax.scatter(places[shown], heights[shown], c=colours, s=7, linewidth=0, rasterized=True)
    ax.axhline(line, color=ORANGE, linestyle="--", linewidth=1)
    ax.set_ylim(0, 1.12 * max(line, heights[tested].max()))
    ax.margins(x=0.01)
    if heights[top := tested[heights[tested].argmax()]] > line:
        ax.annotate(
            names[top], (places[top], heights[top]), (0, 4),
            textcoords="offset points", ha="center", fontsize="small", parse_math=False,
        )  # fmt: skip
    return ax


def qq(fit: Fit | DataFrame, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """The p values against uniform ones, with the 95% band of independent tests.

    The title has the inflation: the χ² of the median p, over that of a half. It takes a table too.
    """
    heights = _Points.of(fit, response).heights
    observed = -np.sort(-heights[np.isfinite(heights)])
    count, inflation = len(observed), ""
    if count:
        inflation = f" (inflation {chdtri(1, 10 ** -np.median(observed)) / MEDIAN_CHI_SQUARE:.3f})"
    ax = titled_axes(ax, f"Quantiles{inflation}", "expected -log₁₀ p", "observed -log₁₀ p")
    if count == 0:
        return ax
    ranks = np.arange(1, count + 1)
    expected = -np.log10(ranks / (count + 1))
    shown = np.sort(_visible(expected, observed))
    ends = betaincinv(ranks[shown], count + 1 - ranks[shown], [[_LEVEL / 2], [1 - _LEVEL / 2]])
    ax.fill_between(expected[shown], *-np.log10(ends), color=GREY, alpha=0.3, linewidth=0)
    ax.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    ax.scatter(expected[shown], observed[shown], color=BLUE, s=9, linewidth=0, rasterized=True)
    ax.set(xlim=(0, None), ylim=(0, None))
    return ax


def both_for_each_response(fit: Fit | DataFrame, responses: Sequence[str]) -> Figure:
    names = responses[:MAX_RESPONSES_SHOWN]
    figure = Figure(figsize=(15, 4.2 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 2, squeeze=False, width_ratios=[3, 1])
    for position, (name, (wide, square)) in enumerate(zip(names, rows, strict=True)):
        manhattan(fit, ax=wide, response=position)
        qq(fit, ax=square, response=position)
        wide.set_title(f"Association with {name}", parse_math=False)
    return figure


def _along_the_genome(
    ax: Axes, spelled: Sequence[str], positions: Indices | None
) -> tuple[Floats, Indices]:
    """Each variant's place, and its chromosome's number in order. It labels the axis."""
    plain = {each: plain_chromosome(each) for each in set(spelled)}
    names = in_natural_order(set(plain.values()))
    number_of = {name: at for at, name in enumerate(names)}
    numbers = np.array([number_of[plain[each]] for each in spelled])
    if positions is None or 2 * (positions > 0).sum() < len(positions):
        positions = np.arange(1, len(numbers) + 1)  # there is no map, so they go in order
    # One with no position goes beside the last in the file that has, and not in a heap at 0.
    before = np.maximum.accumulate(np.where(positions > 0, np.arange(len(positions)), 0))
    positions = np.where(numbers[before] == numbers, positions[before], 0)
    first, last = np.full(len(names), positions.max()), np.zeros(len(names), np.intp)
    np.minimum.at(first, numbers, np.where(positions > 0, positions, positions.max()))
    np.maximum.at(last, numbers, positions)
    lengths = np.maximum(last - first, 1)
    steps = lengths + 0.003 * lengths.sum()
    starts = np.cumsum(steps) - steps
    middles, labelled = starts + lengths / 2, [0]
    for at in range(1, len(names)):
        if middles[at] - middles[labelled[-1]] > _LABEL_GAP * steps.sum():
            labelled.append(at)
    ax.set_xticks(middles[labelled], [names[at] for at in labelled], parse_math=False)
    return starts[numbers] + np.maximum(positions - first[numbers], 0), numbers


def _visible(across: Floats, up: Floats) -> Indices:
    """The highest point in each cell of a fine grid, so that a million draw as fast as a few."""
    cells = [
        ((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.intp)
        for values, count in zip((across, up), _CELLS, strict=True)
    ]
    order = np.argsort(-up)
    return order[np.unique((cells[0] * (_CELLS[1] + 1) + cells[1])[order], return_index=True)[1]]
