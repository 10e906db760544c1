"""The numbers that stored values stand for, going by the CF conventions, NetCDF's and R's."""

import base64
import math
import re
import struct
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigridge.arrays import Block, Record
from bigridge.blocks.source import Address, Key, Source
from bigridge.blocks.views import SameShape
from bigridge.errors import BigridgeError, DataWarning

NETCDF_FILLS = {
    "i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2, "f4": 9.969209968386869e36,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2, "f8": 9.969209968386869e36,
}  # fmt: skip
"""What NetCDF leaves in a cell that was never written, unless `_FillValue` says otherwise."""

_DECLARE = "If it marks a missing value, set the array's _FillValue attribute to it."
_BASE64_DOUBLE = re.compile(r"[A-Za-z0-9+/]{11}=")


@dataclass(frozen=True)
class SuspectValue:
    """A stored value that may or may not mark a gap. If `fatal`, it is refused; else warned of."""

    value: float
    reason: str
    fatal: bool = False


R_NA = SuspectValue(
    -(2**31), f"which is how R writes NA. {_DECLARE} If not, store the array as int64.", fatal=True
)


@dataclass
class Coding:
    """All but `unpacked` speak of the values as they are stored.

    Attributes:
        stored: The type to view the bytes as, which `_Unsigned` may change.
        valid: The declared range. As in netCDF4, values outside it are missing.
    """

    stored: np.dtype[Any]
    missing: set[float] = field(default_factory=set)
    scale: float = 1
    offset: float = 0
    unpacked: str = "f8"
    valid: tuple[float, float] | None = field(default=None, compare=False)
    suspects: list[SuspectValue] = field(default_factory=list, compare=False)

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def add_missing(self, value: Any) -> None:
        """A value that the stored type cannot hold marks nothing."""
        if self.stored.kind == "f":
            # A float32 mark on float64 values may have been widened by its bits or by its digits.
            with np.errstate(over="ignore"):
                both = np.array([value, float(str(value))]).astype(self.stored)
            self.missing |= {
                each for each in both.tolist() if np.isfinite(each) or np.isinf(float(value))
            }
        elif math.isfinite(value) and value == int(value):
            limits = np.iinfo(self.stored)
            self.missing |= {int(value)} if limits.min <= int(value) <= limits.max else set()

    def add_netcdf_fill(self, source: Source) -> None:
        if self.stored == source.dtype and (fill := NETCDF_FILLS.get(source.dtype.str[1:])):
            self.add_missing(fill)

    def applied_to(self, source: Source) -> Source:
        changes = self.missing or self.is_packed or self.stored != source.dtype
        return Decoded(source, self) if changes or self.valid or self.suspects else source


def coding_of(attributes: Record, dtype: np.dtype[Any], label: str) -> Coding:
    """What the attributes of an array of real numbers or bools declare."""
    coding = Coding(dtype)
    if dtype.kind == "b":
        return coding
    sign = {"true": "u", "false": "i"}.get(_word(attributes.get("_Unsigned")))
    if sign and dtype.kind in "iu":
        coding.stored = np.dtype(dtype.str.replace(dtype.kind, sign))

    def numbers(name: str, count: int | None = None) -> list[Any]:
        return _numbers(attributes.get(name), f"{label} has the attribute {name}", count)

    def as_stored(value: Any) -> Any:
        """A mark may be written with either sign."""
        if coding.stored == dtype or not math.isfinite(value) or value != int(value):
            return value
        low, limits = np.iinfo(coding.stored).min, np.iinfo(dtype)
        wraps = limits.min <= int(value) <= limits.max
        return (int(value) - low) % 2**limits.bits + low if wraps else value

    for name in ("_FillValue", "missing_value", "missing-value-placeholder"):
        for value in numbers(name):
            coding.add_missing(as_stored(value))
    by_r = "rhdf5-NA.OK" in attributes and dtype.itemsize >= 4
    if dtype.kind == "i" and (by_r or _word(attributes.get("storage.mode")) == "logical"):
        coding.add_missing(np.iinfo(dtype).min)

    scale, offset = numbers("scale_factor", 1), numbers("add_offset", 1)
    coding.scale, coding.offset = float(next(iter(scale), 1)), float(next(iter(offset), 0))
    fits_single = np.can_cast(dtype, "f4")
    if coding.is_packed:
        fits_single &= bool(scale) and all(isinstance(each, np.float32) for each in scale + offset)
    coding.unpacked = "f4" if fits_single else "f8"

    try:
        both = numbers("valid_range")
        lows, highs = both[:1] or numbers("valid_min")[:1], both[1:2] or numbers("valid_max")[:1]
    except BigridgeError:  # a range in words changes no value, so it is no ground to refuse
        lows, highs = [], []
    bounds = [as_stored(next(iter(lows), -math.inf)), as_stored(next(iter(highs), math.inf))]
    if (lows or highs) and (
        coding.stored.kind == "f" or all(_is_held(at, coding.stored) for at in bounds)
    ):
        coding.valid = float(bounds[0]), float(bounds[1])
    return coding


class Decoded(SameShape):
    """A block of integers stays one, unless it is packed or has a missing value."""

    def __init__(self, source: Source, coding: Coding) -> None:
        as_floats = coding.missing or coding.valid or coding.is_packed
        super().__init__(source, np.dtype(coding.unpacked) if as_floats else coding.stored)
        self._coding, self._warned = coding, set[str]()
        self.is_unpacked = coding.is_packed
        self.holds_integers = source.holds_integers and not coding.is_packed
        self.read_copies = source.read_copies + (1 if as_floats else 0)

    def _read(self, key: Key) -> Block:
        coding = self._coding
        values = stored = self.parts[0].read(*key).view(coding.stored)
        for suspect in coding.suspects:
            self._report(key, stored, stored == suspect.value, suspect.reason, suspect.fatal)
        gaps = np.zeros(stored.shape, bool)
        for value in coding.missing:
            gaps |= stored == value
        if coding.valid:
            gaps |= (stored < coding.valid[0]) | (stored > coding.valid[1])
        if coding.is_packed or gaps.any():
            values = stored.astype(self.dtype)
            values[gaps] = np.nan
        if coding.is_packed:
            values *= coding.scale
            values += coding.offset
        return values[:, 0] if self.is_vector else values

    def _report(self, key: Key, block: Block, at: Block, reason: str, fatal: bool = False) -> None:
        if reason in self._warned or not at.any():
            return
        row, column = divmod(int(at.argmax()), at.shape[1])
        first_column = 0 if self.is_vector else key[1].start
        cell = self.describe_cell(key[0].start + row, first_column + column)
        message = f"The value at {cell} is {block[row, column]}, {reason}"
        if fatal:
            raise BigridgeError(message)
        warnings.warn(message, DataWarning, stacklevel=2)
        self._warned.add(reason)

    def address(self) -> Address | None:
        return self.parts[0].address()  # the array says so itself


def _is_held(bound: float, dtype: np.dtype[Any]) -> bool:
    """netCDF4 ignores a bound that the stored integers cannot hold: it may be in other units."""
    return math.isinf(bound) or (
        bound % 1 == 0 and np.iinfo(dtype).min <= bound <= np.iinfo(dtype).max
    )


def _word(attribute: object) -> str:
    """NetCDF and R keep even a single value in an array."""
    first = next(iter(np.ravel(np.asarray(attribute))), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).lower()


def _numbers(attribute: object, subject: str, count: int | None) -> list[Any]:
    """An attribute's values; with `count`, that many finite ones, if the attribute is there."""
    if attribute is None:
        return []
    found: list[Any] = []
    try:
        for value in np.ravel(np.asarray(attribute)):
            if isinstance(value, np.integer | np.floating | int | float):
                found.append(value)
                continue
            text = value.decode() if isinstance(value, bytes) else str(value)
            if _BASE64_DOUBLE.fullmatch(text):  # as xarray writes a float to Zarr 3
                found += struct.unpack("<d", base64.b64decode(text))
            elif not isinstance(value, str | bytes) or not re.search(r"\d|inf", text.lower()):
                continue  # a word such as "NA" or "none" equals no stored number
            else:
                found += map(float, re.findall(r"[^\s,\[\]()]+", text))
        if count and (len(found) != count or not np.isfinite(found).all()):
            raise ValueError
    except ValueError:
        shown = np.asarray(attribute, object).tolist()
        raise BigridgeError(
            f"{subject}={shown!r:.80}, but {'one finite number is' if count else 'numbers are'} "
            "needed to read its values. Correct the attribute, or delete it."
        ) from None
    return found
