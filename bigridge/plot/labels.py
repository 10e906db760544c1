"""Titles, tick labels and names of columns, placed so that they do not overprint."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from bigridge.arrays import Floats, Indices
from bigridge.errors import BigridgeError
from bigridge.results.summary import Fit

BLUE, ORANGE, GREY = "#1f6fb4", "#d9620b", "#9aa0a6"
_MOST_LABELS, _LABEL_LENGTH, _LABEL_POINTS = 20, 24, 8


def titled_axes(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    """The given axes, or new ones, with this title and these labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return ax


def label_log_axis(axis: Axis) -> None:
    """Over few decades matplotlib labels the minor ticks too, and they overprint."""
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(ticker.NullFormatter())
    if high > 300 * low:
        return
    if high > 8 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))


def name_some_columns(ax: Axes, ranked: Indices, coef: Floats, names: Sequence[str]) -> None:
    """Name as many as fit, upright in a band at the top, each with a line to its point."""
    width, height = _size_in_points(ax)
    gap = 1.4 * _LABEL_POINTS / width
    columns = np.sort(ranked[: min(_MOST_LABELS, max(1, int(1 / gap) - 1))])
    labels = [_shortened(names[column]) for column in columns]
    band = min(0.6, 0.65 * _LABEL_POINTS * (1 + max(map(len, labels))) / height)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (0.97 - band))
    places = _spread((columns - left) / (right - left), gap)
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0.5, 0)}
    for column, label, place in zip(columns, labels, places, strict=True):
        ax.annotate(
            label, (column, coef[column]), (place, 1 - band), textcoords="axes fraction",
            arrowprops=line, rotation=90, ha="center", va="bottom", fontsize=_LABEL_POINTS,
            parse_math=False,
        )  # fmt: skip


def name_every_column(ax: Axes, names: Sequence[str]) -> None:
    """Put the names on the x axis as tick labels, upright and smaller if they need it."""
    labels, room = list(map(_shortened, names)), _size_in_points(ax)[0] / len(names)
    is_crowded = _LABEL_POINTS * max(map(len, labels)) > room
    ax.set_xticks(range(len(labels)), labels, parse_math=False)
    if is_crowded:
        ax.tick_params("x", labelrotation=90, labelsize=min(10, 0.8 * room))


def _size_in_points(ax: Axes) -> tuple[float, float]:
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def _shortened(name: str) -> str:
    half = _LABEL_LENGTH // 2
    return name if len(name) <= _LABEL_LENGTH else f"{name[: half - 1]}…{name[-half:]}"


def _spread(places: Floats, gap: float) -> Floats:
    """Rising places in (0, 1), pushed at least `gap` from each other and from the ends."""
    steps = gap * np.arange(1, len(places) + 1)
    pushed_right = np.maximum.accumulate(places - steps)
    pushed_left = np.minimum.accumulate((places - steps)[::-1])[::-1]
    return steps + np.clip((pushed_left + pushed_right) / 2, 0, 1 - gap - steps[-1])


def drawable(model: object) -> Fit:
    """The fit to draw: a classifier's is that of its codes. Other models are refused by name."""
    fit = vars(model).get("fit", model) if hasattr(model, "__dict__") else model
    if not isinstance(fit, Fit):
        raise BigridgeError(
            f"A {type(model).__name__} has no posterior to draw. Pass a ridge, a generalised or a "
            "grouped fit, or a classifier."
        )
    return fit
