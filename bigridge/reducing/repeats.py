"""Refuse to merge parts that have data in common."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from bigridge.arrays import Floats, reciprocal
from bigridge.blocks.source import ROWS
from bigridge.design.contents import Contents, Piece, id_digests
from bigridge.design.tall.statistics import TallStatistics
from bigridge.design.wide.statistics import WideStatistics
from bigridge.errors import BigridgeError, listing
from bigridge.formats.annotated import Ids
from bigridge.formats.ids import keys_of
from bigridge.solvers.reduction import Gathered, Reduction

Summable: TypeAlias = Reduction | Gathered

_MIXTURES = 8
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_ROUNDING = 1e-6  # in a signature, even from 32-bit products
_FEW_ROWS = 10  # so few may have the same values by chance
_FOR_IDS = (
    "Leave those rows out of one part; or, if they are other rows, give them other ids. For "
    "further records of the same individuals, summarise with --repeated (bigridge.Table(..., "
    'repeated=True)). For other columns of the same rows, merge with by="columns" (--by columns).'
)


class _Repeat(NamedTuple):
    """The places of two parts, and what they have in common."""

    earlier: int
    later: int
    what: str
    remedy: str = "Pass it once."


def joined_contents(parts: Sequence[tuple[str, Summable]], axis: int) -> Contents:
    """The contents of all the named parts, whose statistics are summed along `axis`."""
    names, states = zip(*parts, strict=True)
    contents = list(map(_with_itself, states))
    searches = [_repeated_pieces(contents, axis)]
    if axis == ROWS:
        searches += [_repeated_files(contents), _repeated_ids(contents, states)]
    else:
        searches += [_repeated_columns(states)]
    if repeat := next(itertools.chain(*searches), None):
        raise BigridgeError(
            f"{names[repeat.later]} repeats data that is already in {names[repeat.earlier]}, and "
            f"would count twice: both have {repeat.what}. {repeat.remedy}"
        )
    joined = Contents.joined(contents)
    return joined if axis == ROWS else replace(contents[0], pieces=joined.pieces)


def _with_itself(part: Summable) -> Contents:
    """Its contents, with the whole of it as one more piece."""
    statistics, training = part.statistics, part.training
    if isinstance(statistics, TallStatistics):
        count, features = statistics.rows_used, _of_rows(statistics)
    else:
        assert isinstance(statistics, WideStatistics)
        count, features = part.layout.n_columns, iter([_of_columns(statistics).ravel()])
    contents = training.identified()
    paths = training.recipes[0].paths("x") if not contents.pieces else []
    whole = Piece(count, _signature(features), tuple(paths))
    return replace(contents, pieces=[*contents.pieces, whole])


def _of_rows(statistics: TallStatistics) -> Iterator[Floats]:
    """Yield numbers without units: each column's level and spread, and its correlations with y."""
    for _, moments in statistics.patterns():
        k, (squares, _) = moments.n_design, moments.centred_products(moments.n_design)
        norms = np.sqrt(np.abs(squares))
        yield from _level_and_spread(moments.mean, norms / math.sqrt(moments.weight or 1))
        yield (moments.response_products() * reciprocal(np.outer(norms[:k], norms[k:]))).ravel()


def _of_columns(statistics: WideStatistics) -> Floats:
    """Numbers without units (3, p): each column's level and spread, and its fingerprint."""
    x = statistics.x_moments(0)
    spread = np.sqrt(np.abs(x.variance))
    fingerprint = np.arcsinh(x.products[0] * reciprocal(spread))
    return np.array([*_level_and_spread(x.mean, spread), fingerprint])


def _level_and_spread(mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
    size = np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1))
    return np.arcsinh(mean / size), np.log(size)


def _signature(features: Iterable[Floats]) -> Floats:
    values = np.concatenate(list(features))
    angles = _GOLDEN_ANGLE * np.arange(1, 1 + len(values))
    mixtures = [np.cos(multiple * angles) @ values for multiple in range(1, 1 + _MIXTURES)]
    return np.array(mixtures) / math.sqrt(len(values))


def _repeated_pieces(contents: Sequence[Contents], axis: int) -> Iterator[_Repeat]:
    by_length: defaultdict[object, list[tuple[int, Piece]]] = defaultdict(list)
    for place, piece in ((at, piece) for at, own in enumerate(contents) for piece in own.pieces):
        may_be_chance = axis == ROWS and piece.length <= _FEW_ROWS
        if piece.length == 0 or (may_be_chance and not piece.paths):
            continue
        alike = by_length[piece.length, piece.paths if may_be_chance else ()]
        for earlier, other in alike:
            if earlier != place and np.abs(piece.signature - other.signature).max() <= _ROUNDING:
                paths = piece.paths or other.paths
                origin = f", of {listing(paths, 3)}" if paths else ""
                lines = f"{piece.length:,} {'rows' if axis == ROWS else 'columns'}"
                yield _Repeat(earlier, place, f"the same {lines}{origin}")
        alike.append((place, piece))


def _repeated_files(contents: Sequence[Contents]) -> Iterator[_Repeat]:
    owners: dict[str, int] = {}
    for place, own in enumerate(contents):
        for digest, name in zip(own.files, own.file_names, strict=True):
            if owners.setdefault(digest, place) != place:
                yield _Repeat(owners[digest], place, f"the rows of {name}")


def _repeated_ids(contents: Sequence[Contents], parts: Sequence[Summable]) -> Iterator[_Repeat]:
    known = {at: own.id_digests for at, own in enumerate(contents) if own.id_digests is not None}
    digests = np.sort(np.concatenate(list(known.values()))) if len(known) > 1 else np.empty(0)
    if not len(repeats := digests[1:][digests[1:] == digests[:-1]]):
        return
    earlier, later, *_ = (at for at, own in known.items() if repeats[0] in own)
    shared = np.intersect1d(known[earlier], known[later])
    what = f"{len(shared):,} of the same ids"
    at_hand = (parts[at].training.ids for at in (earlier, later))
    if ids := next((each for each in at_hand if isinstance(each, Ids)), None):
        keys = keys_of(ids).drop_null()
        what += f", such as {keys[int(np.isin(id_digests(ids), shared).argmax())].as_py()!r}"
    yield _Repeat(earlier, later, what, _FOR_IDS)


def _repeated_columns(parts: Sequence[Summable]) -> Iterator[_Repeat]:
    """Yield the columns that vary, and have the same name and the same values in two parts."""
    features = [_of_columns(cast(WideStatistics, part.statistics)) for part in parts]
    owners: dict[str, tuple[int, int]] = {}
    for place, part in enumerate(parts):
        for column, name in enumerate(part.layout.column_names or ()):
            earlier, first = owners.setdefault(name, (place, column))
            if earlier == place:
                continue
            own, other = features[place][:, column], features[earlier][:, first]
            if own[-1] and np.abs(own - other).max() <= _ROUNDING:
                yield _Repeat(earlier, place, f"the column {name!r}", "Leave it out of one.")
