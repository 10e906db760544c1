"""Pictures of a fit. Each function draws on `ax`, or on new axes, and returns them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, reciprocal
from bigridge.errors import BigridgeError, needing_extra
from bigridge.formats.specs import Data, DataOrColumns
from bigridge.plot.labels import drawable
from bigridge.results.curves import least_resolved_penalty, path_penalties
from bigridge.results.diagnostics import stream_diagnostics
from bigridge.results.intervals import check_level
from bigridge.results.smoother import FIELDS
from bigridge.results.summary import Fit
from bigridge.solvers.limits import Need, require_spectrum
from bigridge.spectrum.choice import Choice

with needing_extra("plot", "Plots need matplotlib"):
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bigridge.plot.association import manhattan, qq
    from bigridge.plot.labels import (
        BLUE,
        GREY,
        ORANGE,
        label_log_axis,
        name_every_column,
        name_some_columns,
        titled_axes,
    )

__all__ = [
    "coefficients",
    "criterion",
    "manhattan",
    "observed",
    "overview",
    "penalty_posterior",
    "qq",
    "spectrum",
    "trace",
]

_NAMED_COEFFICIENTS, _BINS, _TRACES, _NAMED, _POINTS = 40, 500, 60, 5, 20_000
_LIMITS = ("no signal", "interpolating")
_CRITERIA = {
    "log_evidence": "log evidence of ordinary ridge",
    "cv_error": "cross-validated squared error",
    "em_objective": "-2 log posterior (EM's objective)",
}


def overview(fit: Fit, *, response: int | str = 0, figure: Figure | None = None) -> Figure:
    """All the pictures that apply. Tall data takes one pass, and wide data up to three."""
    fit = drawable(fit)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    require_spectrum(fit._reduction, Need.EVERY_ROW, "The overview")
    bayesian = fit._of_response(response).choice.nodes is not None
    layout = [["criterion", "trace", "spectrum"], ["coefficients", "coefficients", "observed"]]
    if bayesian:
        layout[1][0] = "penalty_posterior"
    figure.set_size_inches(15, 8.5)
    figure.set_layout_engine("constrained")
    pictures = (criterion, trace, spectrum, coefficients, observed, penalty_posterior)
    panels = {picture.__name__: picture for picture in pictures}
    for name, ax in figure.subplot_mosaic(layout).items():  # type: ignore[arg-type]
        panels[name](fit, ax=ax, response=response)
    name = fit._reduction.layout.response_labels()[_position(fit, response)]
    figure.suptitle(f"{name}: {repr(fit).splitlines()[0]}", parse_math=False)
    return figure


def criterion(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """What the rule optimises, against the penalty."""
    fit = drawable(fit)
    curve = fit.criterion(response=response)
    values, name = fit._of_response(response).spectrum.eigenvalues, curve.columns[1]
    if name == "cv_error" and len(curve) > 50:  # the grid's far ends are flat
        chosen = np.clip(
            fit._of_response(response).choice.penalty.item(), values[-1] / 1e3, values[0] * 10
        )
        low, high = min(values[-1], chosen) / 100, max(values[0], chosen) * 100
        curve = curve[curve["penalty"].between(low, high)]
    ax = titled_axes(ax, "Choice of penalty", "penalty", _CRITERIA.get(name, name.upper()))
    ax.semilogx(curve["penalty"], curve[name], color=BLUE, marker="o" if len(curve) < 25 else "")
    ax.ticklabel_format(axis="y", useOffset=False)
    if "cv_error_se" in curve:
        band = curve[name] - curve["cv_error_se"], curve[name] + curve["cv_error_se"]
        ax.fill_between(curve["penalty"], *band, color=BLUE, alpha=0.15, linewidth=0)
    label_log_axis(ax.xaxis)
    _mark_penalty(ax, fit, response, at_top=name != "log_evidence")  # away from the optimum
    return ax


def trace(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """The paths of the largest standardised coefficients, on a scale that suits the fit."""
    fit = drawable(fit)
    path = fit.summary.path(_trace_penalties(fit, response))
    paths = _one(fit, path.coef, response) * _scales(fit, response)
    sizes = np.abs(_one(fit, fit.coef, response) * _scales(fit, response))
    largest = np.argsort(-sizes)[:_TRACES]
    shown = f" (largest {_TRACES})" if fit.n_columns > _TRACES else ""
    ax = titled_axes(ax, f"Ridge trace{shown}", "penalty", "standardised coefficient")
    ax.semilogx(path.penalties, paths[:, largest[:_NAMED]], zorder=3)
    names = fit._reduction.layout.column_labels()
    legend = ax.legend(ax.lines, [names[column] for column in largest[:_NAMED]], fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.plot(path.penalties, paths[:, largest[_NAMED:]], color=GREY, linewidth=0.5)
    # Near least squares, collinear columns dwarf the fit. A fit with no signal has no scale of its
    # own, so the path where the average component is halved sets the least.
    values = fit._of_response(response).spectrum.eigenvalues
    shrunk = paths[path.penalties >= values.sum() / max(1, len(values))]
    if reach := 2.5 * max(sizes.max(), np.abs(shrunk).max(initial=0)):
        ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
    label_log_axis(ax.xaxis)
    _mark_penalty(ax, fit, response)
    return ax


def spectrum(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """The eigenvalues, and the fraction of each component that the fit keeps."""
    fit = drawable(fit)
    posterior = fit._of_response(response)
    values = posterior.spectrum.eigenvalues
    order, marker = np.arange(1, len(values) + 1), "." if len(values) < 100 else ""
    title = f"Spectrum and shrinkage (edf {round(posterior.edf.item(), 2):,g})"
    ax = titled_axes(ax, title, "component", "eigenvalue")
    ax.semilogy(order, values, color=BLUE, marker=marker)
    label_log_axis(ax.yaxis)
    ax.yaxis.label.set_color(BLUE)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    kept = ax.twinx()
    if (np.diff(posterior.shrunk[0]) >= -1e-9).all():
        kept.plot(order, 1 - posterior.shrunk[0], color=ORANGE, marker=marker)
    else:  # a line would zigzag
        kept.plot(order, 1 - posterior.shrunk[0], color=ORANGE, linestyle="", marker=".")
    kept.set_ylim(-0.03, 1.03)
    kept.set_ylabel("fraction kept", color=ORANGE)
    return ax


def coefficients(
    fit: Fit, level: float = 0.95, *, ax: Axes | None = None, response: int | str = 0
) -> Axes:
    """Standardised coefficients with their intervals; many are drawn as an envelope.

    Of many, the largest that exclude 0 are named; or the largest of all, if none does.
    """
    fit = drawable(fit)
    check_level(level)
    if fit._of_response(response).choice.status.item() == "no signal":
        return _all_zero(ax, fit.n_columns)
    arrays = (fit.coef, *fit.coef_interval(level))
    coef, lower, upper = (_one(fit, each, response) * _scales(fit, response) for each in arrays)
    clear, place = (lower > 0) | (upper < 0), np.arange(len(coef))
    title = f"Coefficients with {level:.0%} intervals ({clear.sum():,} exclude 0)"
    ax = titled_axes(ax, title, "column", "standardised coefficient")
    ax.axhline(0, color="black", linewidth=0.6)
    names = fit._reduction.layout.column_labels()
    if len(coef) <= _BINS:
        colours = np.where(clear, ORANGE, BLUE)
        ax.vlines(place, lower, upper, colors=list(colours), linewidth=1, alpha=0.6)
        ax.scatter(place, coef, c=colours, s=max(4, 24 - len(coef) // 8), zorder=3)
    else:
        _draw_envelope(ax, coef, lower, upper)
    if len(coef) <= _NAMED_COEFFICIENTS:
        name_every_column(ax, names)
    else:
        ranked = np.argsort(-np.abs(coef))
        name_some_columns(
            ax, ranked[clear[ranked]] if clear.any() else ranked[:_NAMED], coef, names
        )
    return ax


def penalty_posterior(fit: Fit, *, ax: Axes | None = None, response: int | str = 0) -> Axes:
    """Draw the posterior density of log λ, with its 95% interval. The fit must be by "bayes"."""
    fit = drawable(fit)
    curve = fit.penalty_density(response=response)
    ends = fit.hyperparameters(response=response).loc["penalty", ["lower", "upper"]]
    visible = curve["penalty"][curve["density_of_log"] > 1e-3 * curve["density_of_log"].max()]
    curve = curve[curve["penalty"].between(min(*visible, *ends), max(*visible, *ends))]
    inside = curve["penalty"].between(*ends)
    title = "Posterior of the penalty, with 95% interval"
    ax = titled_axes(ax, title, "penalty", "density of log penalty")
    ax.semilogx(curve["penalty"], curve["density_of_log"], color=BLUE)
    ax.fill_between(
        curve["penalty"], curve["density_of_log"], where=inside, color=BLUE, alpha=0.2, linewidth=0
    )
    ax.set_ylim(bottom=0)
    label_log_axis(ax.xaxis)
    _mark_penalty(ax, fit, response)
    return ax


def observed(
    fit: Fit,
    X: Data | None = None,
    y: ArrayLike | None = None,
    covariates: DataOrColumns = None,
    *,
    ax: Axes | None = None,
    response: int | str = 0,
) -> Axes:
    """Observed against predicted: on new data, or else on the training rows, each left out."""
    fit = drawable(fit)
    position = _position(fit, response)
    if X is None:
        predicted, actual = _left_out_sample(fit, position)
    else:
        predicted, given = _one(fit, fit.predict(X, covariates).T, response), np.asarray(y, float)
        if given.shape[:1] != predicted.shape:
            raise BigridgeError(
                f"y has shape {given.shape}. Pass a value for each of X's {len(predicted):,} rows."
            )
        actual = given.reshape(len(predicted), -1)[:, position]
    rows = "leave-one-out" if X is None else "new rows"
    ax = titled_axes(ax, f"Observed against predicted ({rows})", "predicted", "observed")
    fade = float(np.clip(300 / max(1, len(actual)), 0.15, 0.8))
    ax.scatter(predicted, actual, s=9, color=BLUE, alpha=fade, linewidth=0, rasterized=True)
    if np.isfinite(actual).any():
        middle = float(np.nanmean(actual))
        ax.axline((middle, middle), slope=1, color=ORANGE, linewidth=1)
        # On a scale of their own, left-out means would fall on a perfect line that runs downhill.
        ends = (*ax.get_xlim(), *ax.get_ylim())
        ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)))
    return ax


def _trace_penalties(fit: Fit, response: int | str) -> Floats:
    """Penalties that span the spectrum, and reach a little past the fit's but not far below it."""
    reduction = fit.summary._rescaled()._reduction
    low, *_, high = path_penalties(reduction, None)
    choice = fit._of_response(response).choice
    if _has_one_penalty(choice):
        low = np.clip(low, min(choice.penalty.item(), high / 100) / 1000, choice.penalty.item() / 3)
        high = max(high, 3 * choice.penalty.item())
    return np.geomspace(max(low, least_resolved_penalty(reduction)), high, 50)


def _all_zero(ax: Axes | None, n_columns: int) -> Axes:
    """Draw the coefficients at an infinite penalty, where they are all 0."""
    ax = titled_axes(ax, "Coefficients (all shrunk to 0)", "column", "standardised coefficient")
    ax.plot([-0.5, n_columns - 0.5], [0, 0], color=BLUE)
    ax.set_yticks([0])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return ax


def _draw_envelope(ax: Axes, coef: Floats, lower: Floats, upper: Floats) -> None:
    edges = np.linspace(0, len(coef), _BINS + 1).astype(int)
    bins = [*range(_BINS), _BINS - 1]  # a step needs a value at its far end too
    bands = [(lower, upper, 0.2, "intervals"), (coef, coef, 0.8, "estimates")]
    for low, high, alpha, name in bands:
        least, most = np.minimum.reduceat(low, edges[:-1]), np.maximum.reduceat(high, edges[:-1])
        envelope = least[bins], most[bins]
        ax.fill_between(
            edges, *envelope, step="post", color=BLUE, alpha=alpha, linewidth=0, label=name
        )
    clear = np.flatnonzero((lower > 0) | (upper < 0))
    marked = clear[np.argsort(-np.abs(coef[clear]))[:_BINS]]
    if len(marked):
        ax.scatter(marked, coef[marked], color=ORANGE, s=6, zorder=3, label="exclude 0")
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 0.15 * (top - bottom), top)  # room for the legend
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1}
    ax.legend(fontsize="small", loc="lower center", ncols=3, frameon=False, **spacing)


def _left_out_sample(fit: Fit, position: int) -> tuple[Floats, Floats]:
    """Evenly spaced rows, so that a billion of them need no more memory than the picture."""
    step, start, blocks = math.ceil(fit._reduction.layout.n_input_rows / _POINTS), 0, []
    for block in stream_diagnostics(fit._posterior):
        blocks.append(block[-start % step :: step, position].copy())
        start += len(block)
    fields = dict(zip(FIELDS, np.concatenate(blocks).T, strict=True))
    actual = fields["fitted"] + fields["residual"]
    return actual - fields["loo_residual"], actual


def _has_one_penalty(choice: Choice) -> bool:
    is_finite = choice.status.item() not in _LIMITS and 0 < choice.penalty.item() < math.inf
    return is_finite and choice.component_penalties is None


def _mark_penalty(ax: Axes, fit: Fit, response: int | str, at_top: bool = False) -> None:
    """One that is out of sight is named at that edge, with no line."""
    choice = fit._of_response(response).choice
    if choice.component_penalties is not None:
        return
    label = f"{choice.penalty.item():.4g}"
    if choice.status.item() not in ("interior", "fixed"):
        label = (
            choice.status.item()
            if choice.status.item() in _LIMITS
            else f"{label} ({choice.status.item()})"
        )
    low, high = ax.get_xlim()
    place = float(np.clip(choice.penalty.item(), low, high))
    if place == choice.penalty.item():
        ax.axvline(place, color=ORANGE, linestyle="--", linewidth=1)
    else:
        label = f"← {label}" if place == low else f"{label} →"
    on_right = place / low > high / place
    ax.annotate(
        label, (place, 0.94 if at_top else 0.03), (-4 if on_right else 4, 0),
        xycoords=ax.get_xaxis_transform(), textcoords="offset points", annotation_clip=False,
        ha="right" if on_right else "left", color=ORANGE,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )  # fmt: skip


def _position(fit: Fit, response: int | str) -> int:
    return fit._reduction.layout.response_position(response)


def _one(fit: Fit, values: Floats, response: int | str) -> Floats:
    return values if fit._reduction.layout.single_response else values[_position(fit, response)]


def _scales(fit: Fit, response: int | str) -> Floats:
    """What takes coefficients to the scale of the penalty."""
    side = fit._reduction.side_of(_position(fit, response))
    return reciprocal(side.standardisation.multiplier)
