"""Read the tables that the roles claim, once each, and join them to X."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.specs import as_keys
from bigridge.inputs.claims import Claim, Tables
from bigridge.inputs.ids import Candidate, candidates_in, possible_columns
from bigridge.inputs.joining import Samples, join
from bigridge.inputs.roles import RoleColumns


@dataclass
class Resolved:
    """`columns` has an entry for each claim; `matched` are those of X's ids that a join used."""

    columns: list[RoleColumns]
    matched: list[Candidate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def named_columns(opened: AnnotatedTable, claims: Sequence[Claim]) -> list[int]:
    """The columns of a table that the claims name."""
    keys = [claim.keys for claim in claims if claim.opened is opened and claim.keys]
    named = [column for each in keys for column in opened.table.find(each)]
    if len(set(named)) < len(named):
        raise _two_roles(opened)
    return named


def x_id_columns(tables: Tables, taken: Sequence[int]) -> list[int]:
    """The columns of X that a join may look at, which are to be read with the rest."""
    joinable = any(side.ids or possible_columns(side) for side in tables.sides)
    return possible_columns(tables.x, taken) if joinable else tables.x.id_columns()


def resolve(
    tables: Tables, claims: Sequence[Claim], id_columns: Sequence[int], as_text: Sequence[str] = ()
) -> Resolved:
    """`id_columns` are X's; the roles `as_text` will be read as text whatever they hold."""
    x = tables.x
    dropped = x.table.find(as_keys(x.spec.drop))
    candidates = candidates_in(x, id_columns, dropped) if tables.sides else []
    samples, resolved, found = Samples(candidates, x.table.index), Resolved([]), {}
    for side in tables.sides:
        own = [claim for claim in claims if claim.opened is side]
        named = named_columns(side, own)
        chosen = [key for key in as_keys(side.spec.columns) if side.table.has_name(key)]
        if set(named) & set(side.table.find(chosen)):
            raise _two_roles(side)
        possible = possible_columns(side, [*named, *side.table.find(chosen)])
        wanted = _read(side, own, named, possible, as_text)
        joined = join(samples, side, possible, set(possible).difference(wanted))
        resolved.notes += [*side.all_notes, *joined.notes]
        resolved.matched += [joined.mine] if joined.mine else []
        found[id(side)] = joined, named
    for claim in claims:
        opened = claim.opened
        columns: Sequence[int]
        if tables.is_aligned(opened):
            columns = opened.table.find(claim.keys or ())
            resolved.columns.append(
                RoleColumns(opened, columns, claim.is_vector, None, x.missing_code)
            )
            continue
        joined, named = found[id(opened)]
        table, is_listing = opened.table, opened.table.is_file or bool(joined.keys)
        if claim.keys:
            columns, is_vector = table.find(claim.keys), claim.is_vector
        else:
            # Positions do not count the ids.
            among = [at for at in table.columns if at not in joined.keys] if joined.keys else None
            columns = opened.free_columns(named, among)
            names_one = not isinstance(opened.spec.columns, list | tuple | None)
            is_vector = len(columns) == 1 and (is_listing or names_one or table.is_vector)
        code = x.missing_code if is_listing else None
        resolved.columns.append(RoleColumns(opened, columns, is_vector, joined.rows, code))
    return resolved


def _read(
    side: AnnotatedTable,
    claims: Sequence[Claim],
    named: Sequence[int],
    possible: Sequence[int],
    as_text: Sequence[str],
) -> Sequence[int]:
    """Parse the values that are wanted, as far as can be told before the join; and return them."""
    table, wanted = side.table, list(named)
    if all(map(table.has_name, as_keys(side.spec.columns))):
        wanted += side.free_columns(named) if any(not claim.keys for claim in claims) else []
    text = {*possible, *table.find(as_keys(side.spec.categorical))}
    if any(claim.role in as_text for claim in claims):
        text.update(wanted if len(wanted) < 100 else ())
    table.prepare([column for column in wanted if column not in text], sorted(text))
    return wanted


def _two_roles(opened: AnnotatedTable) -> BigridgeError:
    return BigridgeError(
        f"A column of {opened.table.label} was given two roles. Give each column one."
    )
