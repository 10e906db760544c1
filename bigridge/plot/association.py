"""Pictures of the tests of association."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, chdtri, log_ndtr

from bigridge.arrays import Floats, Indices
from bigridge.formats.format import in_natural_order
from bigridge.formats.variants import Variants
from bigridge.genotypes.variants import plain_chromosome
from bigridge.plot.labels import BLUE, GREY, ORANGE, drawable, titled_axes
from bigridge.results.association import require_one_penalty, statistics
from bigridge.results.summary import Fit
from bigridge.results.text import MAX_RESPONSES_SHOWN

_LEVEL = 0.05
_CELLS = 1500, 400  # across and up: one point in each is all that can be seen
_LABEL_GAP = 0.022  # of the width


def manhattan(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """Each column's -log₁₀ p along the genome, with Bonferroni's 5% line and the top hit named."""
    fit = drawable(fit)
    heights = _minus_log_p(_z(fit, response))
    schema, tested = fit._reduction.schema, np.flatnonzero(np.isfinite(heights))
    variants = None if schema.terms else schema.variants
    has_map = bool(variants and variants.chromosomes)
    ax = titled_axes(ax, "Association", "chromosome" if has_map else "column", "-log₁₀ p")
    places, shades = np.arange(len(heights), dtype=float), np.zeros(len(heights), np.intp)
    if variants and has_map:
        places, shades = _along_the_genome(ax, variants)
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
            fit._reduction.layout.column_labels()[top], (places[top], heights[top]), (0, 4),
            textcoords="offset points", ha="center", fontsize="small", parse_math=False,
        )  # fmt: skip
    return ax


def qq(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """The p values against uniform ones, with the 95% band of independent tests.

    The title has the inflation: the median of z², over that of χ²₁.
    """
    z = _z(drawable(fit), response)
    z = z[np.isfinite(z)]
    inflation = f" (inflation {np.median(z**2) / chdtri(1, 0.5):.3f})" if len(z) else ""
    ax = titled_axes(ax, f"Quantiles{inflation}", "expected -log₁₀ p", "observed -log₁₀ p")
    if len(z) == 0:
        return ax
    observed, ranks = -np.sort(-_minus_log_p(z)), np.arange(1, len(z) + 1)
    expected = -np.log10(ranks / (len(z) + 1))
    shown = np.sort(_visible(expected, observed))
    ends = betaincinv(ranks[shown], len(z) + 1 - ranks[shown], [[_LEVEL / 2], [1 - _LEVEL / 2]])
    ax.fill_between(expected[shown], *-np.log10(ends), color=GREY, alpha=0.3, linewidth=0)
    ax.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    ax.scatter(expected[shown], observed[shown], color=BLUE, s=9, linewidth=0, rasterized=True)
    ax.set(xlim=(0, None), ylim=(0, None))
    return ax


def both_for_each_response(fit: Fit) -> Figure:
    names = fit._reduction.layout.response_labels()[:MAX_RESPONSES_SHOWN]
    figure = Figure(figsize=(15, 4.2 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), 2, squeeze=False, width_ratios=[3, 1])
    for position, (name, (wide, square)) in enumerate(zip(names, rows, strict=True)):
        manhattan(fit, ax=wide, response=position)
        qq(fit, ax=square, response=position)
        wide.set_title(f"Association with {name}", parse_math=False)
    return figure


def _z(fit: Fit, response: int | str) -> Floats:
    require_one_penalty(fit._posterior)
    return statistics(fit._posterior, fit._reduction.layout.response_position(response))["z"]


def _minus_log_p(z: Floats) -> Floats:
    """The two-sided -log₁₀ p, worked out from z since p itself is 0 beyond |z| = 38."""
    return -(log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10)


def _along_the_genome(ax: Axes, variants: Variants) -> tuple[Floats, Indices]:
    """Each variant's place, and its chromosome's number in order. It labels the axis."""
    spelled = variants.chromosomes or ()
    plain = {each: plain_chromosome(each) for each in set(spelled)}
    names = in_natural_order(set(plain.values()))
    number_of = {name: at for at, name in enumerate(names)}
    numbers = np.array([number_of[plain[each]] for each in spelled])
    positions = variants.positions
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
