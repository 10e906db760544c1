"""Each response's variances, and all that follows from them without the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bigridge.arrays import Block, Floats, Indices, Mask, Record, reciprocal
from bigridge.mixed.terms import PatternTerms
from bigridge.numerics.profiles import N_NODES, exact_profile, normal_profile
from bigridge.numerics.reml import (
    Likelihood,
    Point,
    inflation,
    off_the_bound,
    standard_errors,
)
from bigridge.saving.schemas import register

_MOST_INFLATION = 10  # that of two terms whose estimates have a correlation of -0.95
_LEAST_SPREAD = 0.25  # a standard error, as a share of what the terms in question have together


@dataclass(frozen=True)
class TermEstimates:
    """The estimates of q responses and T terms.

    Attributes:
        ratios: 1 / λ, (q, T).
        open_ratios: The same, once each 0 has moved to its posterior mean. Errors take these.
        sizes: As in `PatternTerms`, (q, T).
        shares: Each term's share of the sum of all the variances, (q, T).
        share_errors: Their standard errors, (q, T).
        term_errors: Those of the terms' variances, (q, T).
        total_error, repeatability_error: Those of X's share, and of an individual's, (q,).
        variance_errors: Those of the variances of Xβ and of the noise, (q, 2).
        profile: That of X's share by REML, (q, K, 2), which gives its intervals.
        rank: That of all the columns, (q,).
        is_interpolating: Whether the noise variance is at its bound, (q,).
        has_content: The terms with a column that the covariates do not explain, (q, T).
        is_confounded: The terms that the data cannot tell from others, (q, T).
        redundant_rows: Those that were not counted, as in ordinary ridge, (q,).
        is_suspect: Whether y is fitted exactly, and such rows may be why, (q,).
        rounding: About the relative error that rounding has left, (q,).
    """

    ratios: Floats
    open_ratios: Floats
    sizes: Floats
    shares: Floats
    share_errors: Floats
    term_errors: Floats
    total_error: Floats
    repeatability_error: Floats
    variance_errors: Floats
    profile: Floats
    rank: Indices
    sigma2: Floats
    edf: Floats
    r2: Floats
    log_evidence: Floats
    converged: Block
    is_interpolating: Mask
    has_content: Mask
    is_confounded: Mask
    redundant_rows: Floats
    is_suspect: Mask
    rounding: Floats

    @classmethod
    def without_signal(cls, terms: PatternTerms, **known: object) -> TermEstimates:
        """Those of one response in which no term has any variance, given what else is `known`."""
        count = len(terms.sizes)
        values: Record = dict.fromkeys(("ratios", "open_ratios", "shares"), np.zeros(count))
        values |= {"sizes": terms.sizes, "has_content": terms.has_content, **_no_errors(count)}
        values |= {"profile": np.full((N_NODES, 2), np.nan), "is_confounded": np.zeros(count, bool)}
        values |= {"edf": 0.0, "is_interpolating": False}
        return cls(**_of_one_response(values | known))

    @classmethod
    def stacked(cls, each: Sequence[TermEstimates]) -> TermEstimates:
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([vars(one)[name] for one in each]) for name in names})

    @property
    def penalties(self) -> Floats:
        return np.where(self.ratios > 0, reciprocal(self.ratios), np.inf)

    def with_ratios(self, ratios: Floats) -> TermEstimates:
        """Those at other ratios than REML's, which have no standard errors."""
        odds, (q, count) = self.sizes * ratios, ratios.shape
        changed: Record = {name: np.array([each] * q) for name, each in _no_errors(count).items()}
        changed["shares"] = odds / (1 + odds.sum(axis=1, keepdims=True))
        return replace(self, ratios=ratios, open_ratios=ratios, **changed)

    def at_optimum(
        self,
        terms: PatternTerms,
        point: Point,
        observed: Floats,
        expected: Floats,
        scale: float,
        likelihood: Likelihood | None = None,
        **known: object,
    ) -> TermEstimates:
        """One response's, from the optimum for ỹ / `scale` and for the terms as they are pooled.

        `observed` is the curvature of the deviance there, and `expected` is its mean. With a
        `likelihood`, the profile of X's share is exact.
        """
        active = np.append(True, terms.has_content)
        sizes = np.append(1.0, terms.sizes * terms.pooling)[active]
        total = float(sizes @ point.variances)
        # From here on, the variables are the shares of the noise and of all the terms.
        to_shares = np.eye(len(active))[:, active] * total / sizes
        shares = np.eye(len(active))[:, active] @ (sizes * point.variances / total)
        observed, expected = (to_shares @ each @ to_shares.T for each in (observed, expected))
        is_of_x = np.append(False, terms.is_of_x)
        share = float(shares[is_of_x].sum())
        # Here a variance of 0 is as uncertain as any other.
        (error,) = standard_errors(expected, (is_of_x - share)[None] * active)
        error = np.fmin(error, 1)
        found: Record = {"profile": normal_profile(share, error)}
        if likelihood:
            found["profile"] = exact_profile(likelihood, point, sizes, is_of_x[active], error)
        open_shares = shares
        if not known["is_interpolating"]:
            found |= _errors(terms, shares, observed, total * scale**2) if shares[1:].any() else {}
            slopes = to_shares @ point.forms, to_shares @ point.traces
            open_shares = off_the_bound(shares, *slopes, expected)
        for name, each in {"ratios": shares, "open_ratios": open_shares}.items():
            found[name] = each[1:] / each[0] * reciprocal(terms.sizes)
        found |= {"shares": shares[1:], "edf": point.variances[1:] @ point.traces[1:]}
        found["is_confounded"] = _are_confounded(shares, expected)
        return replace(self, **_of_one_response(found | known))


register("group estimates", TermEstimates, " ".join(each.name for each in fields(TermEstimates)))


def _of_one_response(values: Record) -> Record:
    return {name: np.array([value]) for name, value in values.items()}


def _no_errors(count: int) -> Record:
    errors: Record = dict.fromkeys(("share_errors", "term_errors"), np.full(count, np.nan))
    errors |= dict.fromkeys(("total_error", "repeatability_error"), np.nan)
    return errors | {"variance_errors": np.full(2, np.nan)}


def _errors(terms: PatternTerms, shares: Floats, observed: Floats, total: float) -> Record:
    """The standard errors, by the observed information as for ordinary ridge; NaN on a boundary.

    `total` is the sum of the variances.
    """
    free, each_term = shares > 0, np.eye(len(shares))[1:]
    x, individual = (np.append(0.0, own) for own in (terms.is_of_x, terms.is_repeatable))

    def of_sums(sums: Floats, as_shares: bool) -> Floats:
        gradients = sums - (sums @ shares)[:, None] if as_shares else sums * total
        errors = standard_errors(observed[np.ix_(free, free)], gradients[:, free])
        return np.where(sums @ shares > 0, errors, np.nan)

    total_error, repeatability_error = of_sums(np.array([x, individual]), as_shares=True)
    return {
        "share_errors": of_sums(each_term, as_shares=True),
        "term_errors": of_sums(each_term, as_shares=False),
        "total_error": total_error,
        "repeatability_error": repeatability_error,
        "variance_errors": of_sums(np.vstack([x, np.eye(1, len(shares))]), as_shares=False),
    }


def _are_confounded(shares: Floats, expected: Floats) -> Mask:
    """Terms are compared apart from what they have in common with the noise."""
    among = expected[1:, 1:] - np.outer(expected[0, 1:], expected[0, 1:] / expected[0, 0])
    inflations = inflation(among)
    is_alike = (inflations > _MOST_INFLATION) & (expected.diagonal()[1:] > 0)
    spreads = np.sqrt(2 * inflations * reciprocal(np.abs(among.diagonal())))
    at_stake = shares[1:][is_alike].sum()
    is_confounded: Mask = is_alike & (spreads > _LEAST_SPREAD * at_stake) & (at_stake > 0)
    return is_confounded & (is_confounded.sum() > 1)
