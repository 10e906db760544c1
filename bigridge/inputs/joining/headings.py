"""What a column's heading suggests about it. A heading is evidence, and never enough by itself."""

import re

from bigridge.blocks.names import folded

_ID = re.compile(r"(?i:#?([ie]?id|sample ?(id)?)|.*[._ -]id)|.*[a-z]I[dD]")
_FAMILY = re.compile(r"#?(fid|fam(ily)?[._ ]?(id)?)")
_COUNT = re.compile(r"index|level_0|row([._ ]?n\w*)?|obs|(s[lr]?\.? ?)?n[or]\.?|#")
_SUBJECT = re.compile(
    r"(animal|cow|bull|calf|mouse|offspring|progeny|patient|subject|subj|participant|individual|"
    r"person|donor|line|genotype|accession|taxa|customer|user|tag|barcode)"
    r"([._ ]?(id|no|nr|number))?"
)
_RELATIVE = re.compile(r"[pm](at|id)|(.*[._ ])?(dam|sire|mother|father|parent)(\d|id|[._ ].*)?")


def says_id(heading: str) -> bool:
    return bool(_ID.fullmatch(heading.strip())) and not says_family(heading)


def says_family(heading: str) -> bool:
    return bool(_FAMILY.fullmatch(folded(heading)))


def says_subject(heading: str) -> bool:
    """Whether it names what a row is about, as "patient" does."""
    return bool(_SUBJECT.fullmatch(folded(heading)))


def says_relative(heading: str) -> bool:
    return bool(_RELATIVE.fullmatch(folded(heading)))


def says_count(heading: str) -> bool:
    return bool(_COUNT.fullmatch(folded(heading)))


def may_say_count(heading: str) -> bool:
    """R's read.csv heads the row numbers "X"; and "rowid" or "id_student" may count them too."""
    plain = folded(heading)
    return (
        says_count(heading) or heading == "X" or plain.endswith("id") or plain[:3] in ("id_", "id.")
    )
