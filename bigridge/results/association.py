"""A fit's tests of association, a block of variants at a time, and their table."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigridge.arrays import (
    DataFrame,
    Floats,
    Record,
    reciprocal,
    shifted,
    span_length,
    spans,
)
from bigridge.association.chromosomes import ChromosomeSets
from bigridge.association.null_model import NullModel
from bigridge.association.outcome import Tally
from bigridge.association.scores import ABSORBED, Scores, count_calls, score
from bigridge.association.tails import Tails, errors_from_p, log_odds_ratios, normal_log10_p
from bigridge.association.traits import Traits, traits_of
from bigridge.association.variants import Panel, chosen, open_panels
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.training import TrainingDataError
from bigridge.engine.budget import reserving
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.formats.variants import Variants
from bigridge.planning import steps
from bigridge.results.estimates import known_tallies
from bigridge.results.posterior import Posterior
from bigridge.results.residuals import doubts_of_residuals
from bigridge.saving.output import data_frame
from bigridge.solvers.limits import has_spectrum
from bigridge.thresholds import thresholds

BY_COMPONENT = ("power", "g-prior", "generalized", "pcr")
_VARIANT_BYTES = 160  # for each response, while its test is worked out


class Tests(NamedTuple):
    """For q responses and b variants, (q, b). `n` and `mean` are as in `Scores`."""

    n: Floats
    mean: Floats
    effect: Floats
    se: Floats
    log10_p: Floats
    log_odds_ratio: Floats


class TestedBlock(NamedTuple):
    """The tests of a `span` of the columns that have these names."""

    names: Sequence[str]
    variants: Variants | None
    span: slice
    tests: Tests
    has_odds: bool


def require_testable(penalty: str | float) -> None:
    """Refuse a rule, or a number, that does not give all the columns one finite variance."""
    if penalty in (0, math.inf, *BY_COMPONENT):
        raise BigridgeError(
            "A test of association takes the columns as a random effect of one variance, which "
            f'the penalty {penalty!r} does not give. Fit with penalty="mml" (--penalty mml).'
        )


class Association:
    """The tests of a fit's own columns, or of other `data` on its samples.

    Making it checks all that it can, and makes no pass.

    Attributes:
        paths: Those of the other data's first file.
    """

    def __init__(self, posterior: Posterior, data: object = None) -> None:
        least = float(posterior.choice.penalty.min())
        require_testable(least if posterior.rule == "fixed" else posterior.rule)
        self._posterior, self._is_own, schema = posterior, data is None, posterior.data.schema
        self._variants = None if schema.terms else schema.variants
        self._leaves_out = ChromosomeSets.of(self._variants).leaves_out
        if self._is_own or self._leaves_out:
            schema.require_columns("A test of association")
            posterior.require_independent_effects()
        self.paths: Sequence[Path] = ()
        if not self._is_own:
            panels = open_panels(data, posterior.data.training)
            first = next(panels)
            self._panels, self.paths = itertools.chain(iter([first]), panels), first.x.paths

    def blocks(self) -> Iterator[TestedBlock]:
        """Yield the tests in the order of the columns. At the end, the fit's report has them."""
        posterior = self._posterior
        if not self._is_own:
            return self._tested(self._panels, "tested_outcome")
        if (known := posterior.known("association")) is not None:
            return iter([self._own_block(Tests(*known))])
        return self._kept(
            self._from_summary()
            if self._is_in_summary
            else self._tested([self._own_panel()], "outcome")
        )

    def frames(self) -> Iterator[DataFrame]:
        """Yield consecutive parts of the table, which start with the response and the name."""
        data = self._posterior.data
        data.require_room("The table of associations", steps.TABLE_BLOCK_BYTES)
        for block in self.blocks():
            for response, label in enumerate(data.layout.response_labels()):
                labels = {} if data.layout.single_response else {"response": label}
                for some in spans(span_length(block.span), thresholds.table_block_rows):
                    yield data_frame(labels | _columns(block, response, some))
            del block  # or its names would stay while the next file's are read

    def table(self) -> DataFrame:
        import pandas as pd

        data, frames, count = self._posterior.data, [], 0
        steps.association_table(
            data, data.layout.n_columns * data.layout.n_responses * self._is_own
        )
        for frame in self.frames():
            steps.association_table(data, count := count + len(frame))
            frames.append(frame)
        if data.layout.single_response:
            return pd.concat(frames).set_index("name")
        places = {label: at for at, label in enumerate(data.layout.response_labels())}
        frames.sort(key=lambda frame: places[frame["response"].iloc[0]])
        return pd.concat(frames).set_index(["response", "name"])

    @property
    def _is_in_summary(self) -> bool:
        """Whether the fit's own solver has z exactly, as it does if nothing is left out."""
        return not self._leaves_out and has_spectrum(self._posterior.data)

    def _own_panel(self) -> Panel:
        posterior = self._posterior
        return Panel(posterior.given_x(), posterior.data.layout.column_labels(), self._variants)

    def _own_block(self, tests: Tests) -> TestedBlock:
        names, has_odds = (
            self._posterior.data.layout.column_labels(),
            np.isfinite(tests.log_odds_ratio).any(),
        )
        return TestedBlock(names, self._variants, slice(0, len(names)), tests, bool(has_odds))

    def _kept(self, blocks: Iterable[TestedBlock]) -> Iterator[TestedBlock]:
        """Yield the blocks, and let the fit keep their tests if those take little of its memory."""
        data, parts = self._posterior.data, []
        is_small = 8 * len(Tests._fields) * data.layout.coef_bytes <= data.resources(False).limit
        for block in blocks:
            parts += [block.tests] * is_small
            yield block
        if is_small and self._posterior.known("outcome") is not None:
            self._posterior.keep("association", np.concatenate(parts, axis=2))

    def _traits(self) -> list[Traits]:
        posterior = self._posterior.widened
        posterior.regain_rows()
        return traits_of(posterior.reduction, posterior.solved_scales, posterior.choice.penalty)

    def _tested(self, panels: Iterable[Panel], name: str) -> Iterator[TestedBlock]:
        """Test each panel in turn, and keep the outcome by this `name`."""
        traits, reduction = self._traits(), self._posterior.widened.reduction
        model = NullModel(reduction, traits, self._variants, tests_others=not self._is_own)
        tails, tally = (
            Tails(reduction, traits, model.residuals),
            Tally(reduction.layout.n_responses),
        )
        room = reduction.resources(portable=False).limit - model.nbytes
        at_once = room // (4 * _VARIANT_BYTES * reduction.layout.n_responses)
        has_odds = any(each.is_binary.any() for each in traits)
        for panel in panels:
            numbers = model.sets.of_columns(panel.variants, len(panel.names))
            for span in spans(len(numbers), max(1, min(at_once, thresholds.variants_at_once))):
                x = chosen(panel.x, np.arange(span.start, span.stop))
                scores = score(model, x, numbers[span])
                if self._is_own:
                    scores.effect[:] += np.broadcast_to(self._posterior.target, len(numbers))[span]
                with reserving(model.nbytes):
                    tests = _finished(
                        scores,
                        traits,
                        partial(tails.log10_p, x, numbers[span]),
                        bool(panel.variants),
                    )
                tally.add(
                    scores.effect / scores.se, numbers[span] == model.sets.none, scores.spread
                )
                yield TestedBlock(panel.names, panel.variants, span, tests, has_odds)
            del panel, x
        self._posterior.keep(name, np.array(tally.outcome(tails.is_skewed)))

    def _from_summary(self) -> Iterator[TestedBlock]:
        """The training rows add only the counts of calls and the tails, where those need them."""
        posterior, q = self._posterior, len(self._posterior.choice)
        scores = _summary_scores(posterior.widened)
        tests, is_skewed = _finished(scores, (), normal_log10_p, False), np.zeros(q, bool)
        if _needs_rows(posterior):
            try:
                traits, x = self._traits(), posterior.given_x()
            except TrainingDataError as error:
                warnings.warn(
                    "These p-values are the normal's, which are too small for a rare variant if "
                    f"the trait is binary or skewed, and n counts missing calls. {error}",
                    AccuracyWarning,
                    stacklevel=2,
                )
                yield self._own_block(tests)
                return
            reduction = posterior.widened.reduction
            tails = Tails(
                reduction, traits, [_residuals(posterior.widened, each) for each in traits]
            )
            if reduction.n_imputed:
                for each, counts in zip(traits, count_calls(reduction, traits, x), strict=True):
                    scores.n[each.responses] = counts
            log10_p = partial(tails.log10_p, x, np.zeros(x.shape[COLUMNS], np.intp))
            tests, is_skewed = (
                _finished(scores, traits, log10_p, bool(self._variants)),
                tails.is_skewed,
            )
        (tally := Tally(q)).add(scores.effect / scores.se, np.ones(1, bool), scores.spread)
        posterior.keep("outcome", np.array(tally.outcome(is_skewed)))
        yield self._own_block(tests)


def _finished(
    scores: Scores, traits: Sequence[Traits], log10_p: Callable[[Floats], Floats], is_panel: bool
) -> Tests:
    odds = np.full(scores.effect.shape, np.nan)
    for each in traits:
        frequencies = scores.mean[each.responses] / 2 if is_panel else None
        odds[each.responses] = log_odds_ratios(each, scores.effect[each.responses], frequencies)
    return Tests(*scores[:4], log10_p(scores.effect / scores.se), odds)


def _summary_scores(posterior: Posterior) -> Scores:
    """The effect is that of generalised least squares, β̃ / h with h = x̃ᵀ(K + λI)⁻¹x̃."""
    coef, explained, p = posterior.coef(), posterior.explained(), posterior.data.layout.n_columns
    steps.for_each_coefficient(posterior.data, "A test of association", _VARIANT_BYTES // 8)
    n, mean, effect, se = np.empty((4, *coef.shape))
    for response in range(len(coef)):
        own, given = (
            posterior.of_response(response),
            posterior.data.side_of(response).standardisation,
        )
        loadings = posterior.reduction.side_of(response).standardisation.x_loadings[:, :p]
        solved = posterior.solved_scales(response)[:p]
        removed = ((loadings * solved) ** 2).sum(axis=0)
        least = ABSORBED * removed / (removed + own.choice.penalty)
        h = np.where((solved > 0) & (explained[response] > least), explained[response], np.nan)
        effect[response] = posterior.target + (coef[response] - posterior.target) / h
        se[response] = posterior.scales(response) * np.sqrt(
            (own.coef_variance.item() or np.nan) / h
        )
        n[response], mean[response] = given.n_rows, given.x_mean
    return Scores(n, mean, effect, se, np.zeros(len(coef)))


def _needs_rows(posterior: Posterior) -> bool:
    """A tall table is read by rows, so it is read by columns only if something calls for that."""
    data = posterior.data
    if data.route.axis != ROWS or data.schema.variants or data.n_imputed:
        return True
    with suppress(BigridgeError):  # y is out of reach
        if (known_tallies(posterior)[:, 0] == 2).any():
            return True
    return bool(doubts_of_residuals(posterior).astype(bool).any())


def _residuals(posterior: Posterior, traits: Traits) -> Floats:
    """ỹ - X̃β̃, (n, q, 1). It takes a pass."""
    design = traits.design
    coef = posterior.solved_coef()[traits.responses] * reciprocal(design.standardisation.multiplier)
    return (traits.y - design.project(design.matmat(posterior.reduction, coef.T)))[:, :, None]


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
