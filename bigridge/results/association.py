"""A fit's tests of association, a block of variants at a time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigridge.arrays import (
    Floats,
    bytes_in,
    reciprocal,
    span_length,
    spans,
)
from bigridge.association.chromosomes import ChromosomeSets
from bigridge.association.null_model import NullModel
from bigridge.association.outcome import Tally
from bigridge.association.scores import ABSORBED, Scores, count_calls, score
from bigridge.association.tails import Tails, log_odds_ratios, normal_log10_p
from bigridge.association.traits import Traits, traits_of
from bigridge.association.variants import Panel, Panels, chosen
from bigridge.blocks.source import ROWS
from bigridge.design.training import TrainingDataError
from bigridge.engine.budget import reserving
from bigridge.errors import AccuracyWarning, BigridgeError
from bigridge.formats.variants import Variants
from bigridge.results.estimates import known_tallies
from bigridge.results.posterior import Posterior
from bigridge.results.residuals import doubts_of_residuals
from bigridge.solvers.limits import has_spectrum
from bigridge.thresholds import thresholds

BY_COMPONENT = ("power", "g-prior", "generalized", "pcr")
_VARIANT_BYTES = 160  # for each response, while its test is worked out
_LEAST_TESTS, _LEAST_VARIANTS = 2**14, 256  # in a block, which has solves of its own
_WITHOUT_ROWS = (
    "These p-values are the normal's, which are too small for a rare variant if the trait is "
    "binary or skewed, and n counts missing calls."
)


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
        self._others = None if self._is_own else Panels(data, posterior.data.training)

    @property
    def n_variants(self) -> int:
        return self._others.n_variants if self._others else self._posterior.data.layout.n_columns

    @property
    def paths(self) -> Sequence[Path]:
        """Those of the other data, which no output may replace."""
        return self._others.paths if self._others else ()

    def blocks(self) -> Iterator[TestedBlock]:
        """Yield the tests in the order of the columns. At the end, the fit's report has them."""
        posterior, names = self._posterior, self._posterior.data.layout.column_labels()
        if self._others:
            return self._by_solves(self._others, "tested_outcome")
        if (known := posterior.known("association")) is not None:
            tests = Tests(*known)
            has_odds = bool(np.isfinite(tests.log_odds_ratio).any())
            return iter([TestedBlock(names, self._variants, slice(0, len(names)), tests, has_odds)])
        if has_spectrum(posterior.data) and not self._leaves_out:  # the fit's own solver has z
            return self._kept(self._from_summary())
        panel = Panel(posterior.given_x(), names, self._variants)
        return self._kept(self._by_solves([panel], "outcome"))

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

    def _spans(self, count: int, held: int) -> list[slice]:
        """Blocks of variants whose tests take a small share of the room beside `held` bytes."""
        data = self._posterior.data
        room = data.resources(portable=False).limit - held
        fitting = max(room // (4 * _VARIANT_BYTES), _LEAST_TESTS) // data.layout.n_responses
        return spans(count, min(max(fitting, _LEAST_VARIANTS), thresholds.variants_at_once))

    def _by_solves(self, panels: Iterable[Panel], name: str) -> Iterator[TestedBlock]:
        """Test each panel in turn, and keep the outcome by this `name`."""
        traits, reduction = self._traits(), self._posterior.widened.reduction
        with reserving(listed := self._others.listed_bytes if self._others else 0):
            model = NullModel(reduction, traits, self._variants, tests_others=not self._is_own)
        q, held = reduction.layout.n_responses, model.nbytes + listed
        tails, tally = Tails(reduction, traits, model.residuals), Tally(q)
        for panel in panels:
            sets = model.sets.of_columns(panel.variants, len(panel.names))
            for span in self._spans(len(sets), held):
                x = chosen(panel.x, np.arange(span.start, span.stop))
                with reserving(held + _VARIANT_BYTES * q * span_length(span)):
                    scores = score(model, x, sets[span])
                    if self._is_own:
                        scores.effect[:] += np.broadcast_to(self._posterior.target, len(sets))[span]
                    log10_p = tails.log10_p(x, sets[span], scores.z)
                tally.add(scores, sets[span] == model.sets.none)
                yield _block(panel.names, panel.variants, span, scores, log10_p, traits)
            del panel, x  # or their names would stay while the next file's are read
        self._posterior.keep(name, np.array(tally.outcome(tails.is_skewed)))

    def _from_summary(self) -> Iterator[TestedBlock]:
        """The training rows add only the counts of calls and the tails, where those need them."""
        posterior, layout = self._posterior.widened, self._posterior.data.layout
        posterior.coef(), posterior.explained()  # their passes come first, while there is most room
        traits, tails, tally, is_whole = list[Traits](), None, Tally(layout.n_responses), True
        try:
            if _needs_rows(self._posterior):
                whole, traits = posterior.given_x(), self._traits()
        except TrainingDataError as error:
            warnings.warn(f"{_WITHOUT_ROWS} {error}", AccuracyWarning, stacklevel=2)
            is_whole = False
        reduction = posterior.reduction
        if traits:
            tails = Tails(reduction, traits, [_residuals(posterior, each) for each in traits])
        for span in self._spans(layout.n_columns, bytes_in(traits)):
            scores = _summary_scores(posterior, span)
            log10_p = normal_log10_p(scores.z)
            if tails:
                x = chosen(whole, np.arange(span.start, span.stop))
                log10_p = tails.log10_p(x, np.zeros(span_length(span), np.intp), scores.z)
                if reduction.n_imputed:
                    scores = scores._replace(n=count_calls(reduction, traits, x))
            tally.add(scores, np.ones(1, bool))
            yield _block(layout.column_labels(), self._variants, span, scores, log10_p, traits)
        if is_whole:
            is_skewed = tails.is_skewed if tails else np.zeros(layout.n_responses, bool)
            self._posterior.keep("outcome", np.array(tally.outcome(is_skewed)))


def _block(
    names: Sequence[str],
    variants: Variants | None,
    span: slice,
    scores: Scores,
    log10_p: Floats,
    traits: Sequence[Traits],
) -> TestedBlock:
    odds, binary = np.full(log10_p.shape, np.nan), [each for each in traits if each.is_binary.any()]
    for each in binary:
        frequencies = scores.mean[each.responses] / 2 if variants else None
        odds[each.responses] = log_odds_ratios(each, scores.effect[each.responses], frequencies)
    return TestedBlock(names, variants, span, Tests(*scores[:4], log10_p, odds), bool(binary))


def _summary_scores(posterior: Posterior, span: slice) -> Scores:
    """The effect is that of generalised least squares, β̃ / h with h = x̃ᵀ(K + λI)⁻¹x̃."""
    data = posterior.data
    coef, explained = posterior.coef()[:, span], posterior.explained()[:, span]
    target = np.broadcast_to(posterior.target, data.layout.n_columns)[span]
    n, mean, effect, se = np.empty((4, *coef.shape))
    for response in range(len(coef)):
        own, given = posterior.of_response(response), data.side_of(response).standardisation
        loadings = posterior.reduction.side_of(response).standardisation.x_loadings[:, span]
        solved = posterior.solved_scales(response)[span]
        removed = ((loadings * solved) ** 2).sum(axis=0)
        least = ABSORBED * removed / (removed + own.choice.penalty)
        h = np.where((solved > 0) & (explained[response] > least), explained[response], np.nan)
        effect[response] = target + (coef[response] - target) / h
        variance = own.coef_variance.item() or np.nan
        se[response] = posterior.scales(response)[span] * np.sqrt(variance / h)
        n[response], mean[response] = given.n_rows, given.x_mean[span]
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
