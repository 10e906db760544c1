"""HapMap text, as TASSEL and GAPIT use it: a line for each variant, with calls such as AG."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from bigridge.blocks.source import COLUMNS, MISSING_CALL
from bigridge.engine.resources import Resources
from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable, Ids
from bigridge.formats.arrow.buffers import to_numpy, where
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.formats.table import as_strings
from bigridge.formats.variants import Variants
from bigridge.genotypes.panels import panel_of
from bigridge.genotypes.spooled import parsed_once, spooled_genotypes
from bigridge.genotypes.variants import listed_variants
from bigridge.storage.lines import TextFile, as_utf8
from bigridge.storage.locations import Location
from bigridge.storage.spool import Spool, StoredBlock

_HEADER = re.compile(rb'(?im)^"?rs[#.]?"?([\t,; ])\W*alleles\W+chrom\W+pos\W+strand\W')
_SITE_COLUMNS = 11
_ALLELES = "ACGT+-"
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
_NO_CALL = re.compile(r"|NA|00|[.?]+|.?N|N.")


class HapMap(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        return file.holding(lambda sample: _HEADER.search(as_utf8(sample[:4096])))

    def open(self, location: Location, context: Context) -> AnnotatedTable:
        return parsed_once(location, False, partial(_parse, location, context.runtime.local()))


def _parse(location: Location, resources: Resources) -> AnnotatedTable:
    """Counts all alleles but the first that `alleles` lists."""
    from bigridge.formats.delimited.splitting import BadLine, split_cells  # these import pyarrow
    from bigridge.genotypes.plink_text import parsed_blocks, require_width

    lines = enumerate((f"{line}\n".encode() for line in TextFile(location).lines()), 1)
    number, header, found = next((*each, at) for each in lines if (at := _HEADER.match(each[1])))
    delimiter, spool = found[1].decode(), Spool(str(location))
    samples = split_cells(header, delimiter).values[_SITE_COLUMNS:].to_pylist()
    width = _SITE_COLUMNS + len(samples)

    def parse(block: bytes, _: int) -> tuple[StoredBlock, Sequence[str], Variants]:
        cells = split_cells(block, delimiter)
        require_width(cells, width)
        ids, alleles, chromosomes, positions = (cells.column(at).to_pylist() for at in range(4))
        is_call = np.tile(np.arange(width) >= _SITE_COLUMNS, len(ids))
        coded = where(cells.values, is_call).dictionary_encode()
        spellings = coded.dictionary.to_pylist()
        codes = to_numpy(coded.indices, np.int32).reshape(len(ids), len(samples))
        calls, firsts, others = np.empty(codes.shape, "i1"), [], []
        for row, own in enumerate(codes):
            pairs = {code: _pair(spellings[code]) for code in np.unique(own).tolist()}
            wrong = [code for code, pair in pairs.items() if pair.strip(_ALLELES) or len(pair) > 2]
            if wrong:
                problem = f"has the call {spellings[wrong[0]]!r}. Write two bases like AG, or NN."
                raise BadLine(cells.lines[row], problem)
            listed = [each for each in alleles[row].upper().split("/") if each in set(_ALLELES)]
            first, *rest = dict.fromkeys([*listed, *sorted("".join(pairs.values()))] or ".")
            counts = np.full(len(spellings), MISSING_CALL, "i1")
            for code in filter(pairs.get, pairs):
                counts[code] = 2 - pairs[code].count(first)
            calls[row] = counts[own]
            firsts.append(first)
            others.append(",".join(rest) or ".")
        return spool.write(calls.T), *listed_variants(ids, chromosomes, positions, others, firsts)

    parts = parsed_blocks(location, number, resources, parse) if samples else []
    if not (names := tuple(name for _, own, _ in parts for name in own)):
        raise BigridgeError(f"{location} has no calls. Check that it is complete.")
    source = spooled_genotypes(spool, [stored for stored, *_ in parts], COLUMNS, location, names)
    variants = Variants.end_to_end([own for *_, own in parts])
    return panel_of(source, Ids(as_strings(samples), heading="IID"), variants)


def _pair(call: str) -> str:
    """The two alleles of a call such as AG, A/G, A or R; empty if it is missing."""
    call = call.upper().replace("/", "")
    if _NO_CALL.fullmatch(call):
        return ""
    return _IUPAC.get(call, 2 * call if len(call) == 1 else call)
