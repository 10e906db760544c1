"""What the caller may say about a text file, where it is not clear from the file."""

from dataclasses import dataclass

from bigridge.errors import BigridgeError, require_choice, require_count
from bigridge.formats.specs import as_spellings

_DELIMITER_NAMES = {
    "tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"
}  # fmt: skip


@dataclass(frozen=True)
class TextFormat:
    """None leaves a setting to be worked out."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    na: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        delimiter = _DELIMITER_NAMES.get(str(self.delimiter), self.delimiter)
        if delimiter is not None and (len(str(delimiter).encode()) != 1 or delimiter in '"\r\n'):
            raise BigridgeError(
                f"delimiter={delimiter!r} is not valid. Pass one character, 'tab' or 'space'."
            )
        object.__setattr__(self, "delimiter", delimiter)
        object.__setattr__(self, "na", as_spellings(self.na))
        if self.decimal is not None:
            require_choice("decimal", self.decimal, (".", ","))
        if self.skip_rows is not None:
            require_count("skip_rows", self.skip_rows, 0)
