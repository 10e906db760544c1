"""The most that bigridge reads. Each is far above real use, and is checked before any work."""

from enum import Enum

from bigridge.errors import BigridgeError

_CHECK_THE_SHAPE = "Check that the file declares its shape rightly."


class Limit(Enum):
    """What is counted, the most that there may be, and the remedy."""

    ROWS = "rows", 10**11, _CHECK_THE_SHAPE
    COLUMNS = "columns", 10**8, _CHECK_THE_SHAPE
    CHUNKS = "chunks", 10**8, "Write it again with larger chunks."
    LINE = "bytes in one line", 2**28, "Check its line ends, or save it as Zarr or Parquet."
    LEVELS = "categories", 10**6, "Drop the column, or group its values."
    COVARIATE_LEVELS = "categories", 5000, "Leave it among the predictors, or group its values."
    CLASSES = "classes", 5000, "Check that it holds labels, and not measurements."
    EXPANDED = "columns once expanded", 10**7, "Expand fewer columns, or ask for fewer terms."

    def __init__(self, noun: str, most: int, remedy: str) -> None:
        self.noun, self.most, self.remedy = noun, most, remedy

    def check(self, count: int, subject: object) -> None:
        """Refuse `subject`, by name, if its `count` is past the limit."""
        if count > self.most:
            raise BigridgeError(
                f"{subject} has at least {count:,} {self.noun}, and the limit is {self.most:,}. "
                f"{self.remedy}"
            )
