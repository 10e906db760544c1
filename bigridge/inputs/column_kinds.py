"""Which columns of X are indicators, and of which categorical column."""

from collections.abc import Mapping, Sequence

import numpy as np

from bigridge.arrays import Indices
from bigridge.blocks.expansion import TermNames, Terms
from bigridge.blocks.names import NumberedNames
from bigridge.inputs.features import FeatureLevels

NUMBER, PRODUCT = -1, -2
"""The kinds of a column that is no indicator, and of a power or a product of indicators.

The kind of a level's indicator is the position of the first indicator of its category.
"""


def kinds_of_levels(levels: Sequence[FeatureLevels]) -> Indices | None:
    """The kind of each column of a table once it is coded; None if all are numbers."""
    if not any(levels):
        return None
    widths = np.array([len(each) if each else 1 for each in levels])
    starts = np.cumsum(widths) - widths
    return np.repeat(np.where(list(map(bool, levels)), starts, NUMBER), widths)


def kinds_of_names(names: Sequence[str], categories: Mapping[str, str]) -> Indices | None:
    """The kinds of columns that were coded earlier; None if all are numbers.

    `categories` has a label of its category for each indicator's name, and "" for a product.
    """
    if not categories:
        return None
    first: dict[str | None, int] = {None: NUMBER, "": PRODUCT}
    return np.array([first.setdefault(categories.get(name), at) for at, name in enumerate(names)])


def expanded_kinds(kinds: Indices | None, terms: Terms | None) -> Indices | None:
    """The kinds of the columns that `terms` makes of columns of these kinds."""
    if kinds is None or terms is None:
        return kinds
    is_indicator = kinds != NUMBER
    further = [is_indicator] * (terms.powers - 1)
    for leaders in TermNames(NumberedNames(len(kinds)), terms).leaders:
        further.append(is_indicator[leaders[-1] + 1 :] & is_indicator[list(leaders)].all())
    further.append(np.zeros(len(terms.knots), bool))
    return np.append(kinds, np.where(np.concatenate(further), PRODUCT, NUMBER))


def kinds_side_by_side(parts: Sequence[Indices | None], widths: Sequence[int]) -> Indices | None:
    """The kinds of the columns of several matrices, which have these `widths`."""
    if all(kinds is None for kinds in parts):
        return None
    joined = np.full(sum(widths), NUMBER)
    for kinds, start in zip(parts, np.cumsum([0, *widths]), strict=False):
        if kinds is not None:
            joined[start : start + len(kinds)] = np.where(kinds < 0, kinds, kinds + start)
    return joined
