"""Formats that are recognised only to say what they are, and how to convert them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bigridge.errors import BigridgeError
from bigridge.formats.annotated import AnnotatedTable
from bigridge.formats.delimited.format import Delimited
from bigridge.formats.format import Context, Format, LocalFile
from bigridge.storage.lines import as_utf8
from bigridge.storage.locations import Location


class _Known(NamedTuple):
    name: str
    signature: bytes  # a pattern for the start of the file; empty if it has none
    suffixes: str
    remedy: str


def _pandas(call: str) -> str:
    return f"Convert it with pandas.{call}.to_parquet(...)."


_ZIP = b"PK\x03\x04"
_SHEET = "Save the sheet as CSV."
_FROM_R = "Load it in R, and write it with arrow::write_parquet or write.csv."
_TENSORS = "Load it, and write each tensor with numpy.save."
_QUERY = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it, and name the file in it."
_NUMBER = rb"\s*-?[\d.eE+-]+\s*"
_JSON = rb'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{]|\[%b,%b,|\[\s*"[^"]*"\s*[,\]])' % (_NUMBER, _NUMBER)
_MARKUP = rb"(?i)\s*<(\?xml|!doctype|html[\s>]|[!\w].*</\w)"

# fmt: off
_TEXT = (
    _Known("a Stata file", rb"<stata_dta>", "", _pandas("read_stata(path)")),
    _Known("a SAS transport file", rb"HEADER RECORD\*{7}LIB", "", _pandas("read_sas(path)")),
    _Known("an SPSS portable file", rb"[^,]{40,50}SPSS PORT FILE", "", "Export it as CSV."),
    _Known("an R data file", rb"(RDA[23]\n)?A\n[23]\n\d{6}\n(131840|197888)\n", "", _FROM_R),
    _Known("a Python pickle", rb"(\([dl]|c[\w.]+\n\w+\n)p0\n", "", _pandas("read_pickle(path)")),
    _Known("JSON", _JSON, "", _pandas("read_json(path)") + " JSON Lines needs lines=True."),
    _Known("XML or HTML", _MARKUP, "", "Save the table as CSV, or use pandas.read_xml or read_html."
           " If it was downloaded, check that it is the data and not a web page."),
    _Known("an ARFF file", rb"(?i)(\s|%[^\n]*\n)*+@relation\s", "",
           "Load it with scipy.io.arff.loadarff, and pass a DataFrame."),
    _Known("MatrixMarket in a wide encoding", rb"%%MatrixMarket", "", "Save it as UTF-8."),
    _Known("a PDF", rb"%PDF-\d", "", "Extract the table as CSV."),
    _Known("a Git LFS pointer", rb"version \S+git-lfs\S+\s+oid ", "", "Run git lfs pull."),
)
"""These signatures are sure even in a file of text."""

_BINARY = (
    _Known("an Excel workbook", _ZIP + rb".*xl/work(book\.|sheets/)", "xlsx xlsm xlsb", _SHEET),
    _Known("an Excel workbook or another Office file", rb"\xd0\xcf\x11\xe0", "xls", _SHEET),
    _Known("an OpenDocument spreadsheet", _ZIP + rb"(?=.*mimetype).*content\.xml", "ods", _SHEET),
    _Known("a Numbers spreadsheet", _ZIP + rb".*Index/Document\.iwa", "numbers", _SHEET),
    _Known("a Word document", _ZIP + rb".*word/document\.xml", "docx", "Save the table as CSV."),
    _Known("a Stata file", rb"[\x66-\x73][\x01\x02]\x01\0", "dta", _pandas("read_stata(path)")),
    _Known("an SPSS file", rb"\$FL[23]", "sav zsav", _pandas("read_spss(path)")),
    _Known("a SAS file", rb"\0{12}\xc2\xea\x81\x60", "sas7bdat xpt", _pandas("read_sas(path)")),
    _Known("an R data file", rb"(RD[XB][23]\n)?[XB]\n\0*[\2\3]", "rds rdata rda fst qs", _FROM_R),
    _Known("a PyTorch file", _ZIP + rb"(?=.*/version).*/data\.pkl|\x80\x02\x8a\x0a\x6c\xfc",
           "pt pth", _TENSORS),
    _Known("a safetensors file", rb'.{4}\0{4}\{"', "safetensors", _TENSORS),
    _Known("a Python pickle or joblib file", rb"\x80[\2-\5]", "pkl pickle joblib",
           "If you trust it, load it and pass the object, or write that as Parquet or .npy."),
    _Known("an SQLite database", rb"SQLite format 3\0", "sqlite sqlite3", _QUERY),
    _Known("a DuckDB database", rb".{8}DUCK", "duckdb", _QUERY),
    _Known("an Access or dBase database", rb".{4}Standard (Jet|ACE)", "mdb accdb dbf", _QUERY),
    _Known("an ORC file", rb"ORC", "orc", _pandas("read_orc(path)")),
    _Known("an Avro file", rb"Obj\x01", "avro", "Use polars.read_avro(path).write_parquet(...)."),
    _Known("a Feather 1 file", rb"FEA1", "", _pandas("read_feather(path)")),
    _Known("an encrypted Parquet file", rb"PARE", "", "Write it again without encryption."),
    _Known("a TFRecord file", b"", "tfrecord tfrecords", _TENSORS),
    _Known("a MATLAB file from before version 7.3", rb"MATLAB 5\.0", "mat",
           "Save it again from MATLAB with save(..., '-v7.3'), or load it with scipy.io.loadmat."),
    _Known("a GRIB or HDF4 file", rb"GRIB|\x0e\x03\x13\x01", "grib grb", "Convert it to NetCDF 4."),
    _Known("an image", rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "", "Save its values as .npy."),
    _Known("a tar archive", rb".{257}ustar", "tar tgz", _UNPACK),
    _Known("a 7z archive", rb"7z\xbc\xaf\x27\x1c", "7z", _UNPACK),
    _Known("a RAR archive", rb"Rar!\x1a\x07", "rar", _UNPACK),
    _Known("compressed with LZ4", rb"\x04\x22\x4d\x18", "lz4", _UNPACK),
)
"""These, and their suffixes, count only where the content is not text, as a misnamed CSV is."""
# fmt: on

_PACKED = {
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0": "Feather",
    rb"\x93NUMPY": "NumPy",
    rb"\x89HDF": "HDF5",
    rb"CDF[\1\2\5]": "NetCDF",
    rb"l\x1b\x01": "PLINK",
    _ZIP: "zip",
}
"""Formats that are read, but not from inside an archive or under compression."""

_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst)$")


@dataclass(frozen=True)
class _Refused(Location):
    reason: str = ""


class Foreign(Format):
    def in_file(self, file: LocalFile) -> list[Location]:
        samples = file.samples
        if file.members is not None and not samples:  # a document that is itself a zip
            names = _ZIP + "\n".join(file.members).encode(errors="replace")
            if known := _by_signature(names, _BINARY):
                raise BigridgeError(_refusal(file.path, known))
        for place, sample in samples.items():
            if reason := _binary_refusal(place, place.inner or file.link.name, sample):
                raise BigridgeError(reason)
        found = [(place, _by_signature(as_utf8(text), _TEXT)) for place, text in samples.items()]
        if not any(known for _, known in found):
            return []
        return [
            _Refused(place.container, place.inner, _refusal(place, known) if known else "")
            for place, known in found
        ]

    def join(self, parts: Sequence[Location], context: Context) -> AnnotatedTable:
        """A table may follow a preamble in one of these formats, which the caller skips."""
        for part in parts:
            if isinstance(part, _Refused) and part.reason and not context.spec.skip_rows:
                raise BigridgeError(part.reason)
        return AnnotatedTable(Delimited().table(parts, context))


def _binary_refusal(place: Location, name: str, sample: bytes) -> str | None:
    if not _CONTROL.search(as_utf8(sample)[:4096]):
        return None
    suffix = _COMPRESSION_SUFFIX.sub("", name.lower()).rpartition(".")[2]
    named = (each for each in _BINARY if suffix in each.suffixes.split())
    if known := _by_signature(sample, _TEXT + _BINARY) or next(named, None):
        return _refusal(place, known)
    for signature, packed in _PACKED.items():
        if re.match(signature, sample):
            return f"{place} is a {packed} file that is zipped or compressed. Unpack it first."
    return None


def _by_signature(sample: bytes, table: Sequence[_Known]) -> _Known | None:
    signed = (each for each in table if each.signature)
    return next((each for each in signed if re.match(each.signature, sample, re.DOTALL)), None)


def _refusal(place: object, known: _Known) -> str:
    return f"{place} is {known.name}, which is no format that bigridge reads. {known.remedy}"
