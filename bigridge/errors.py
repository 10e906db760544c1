"""What bigridge raises and warns about."""

import difflib
import math
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

# A path that is made of a URL has one slash. Off the web, a bare name before "@" is a container's.
_LOGIN = re.compile(r"(https?://?|://?(?=[^/@\s]*:))[^/?#\s]*@", re.IGNORECASE)
_QUERY = re.compile(
    r"""(https?:/[^?#\s]*|://[^?\s]*(?=\?\S*=))[?#]\S*[^\s.,:;'")]""", re.IGNORECASE
)


class BigridgeError(ValueError):
    """The input or the request cannot be served. The message names the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))  # it may quote a URL, or another library


class AccuracyWarning(UserWarning):
    """A result may have fewer correct digits than usual. The message names the remedy."""


class StatisticalWarning(AccuracyWarning):
    """The arithmetic is right, but this rule or interval does not suit this data."""


class DataWarning(UserWarning):
    """The data was read, but may not be what its owner meant."""


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Join names for a message, eliding all but the first `limit`."""
    texts = [repr(str(name)) for name in names]
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more if texts else "nothing"


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question for a message; empty if nothing comes close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else ""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse `value` unless it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return
    message = f"{name}={value!r} is not known. Use one of {listing(choices, 20)}."
    raise BigridgeError(f"{message} {did_you_mean(str(value).lower(), choices)}".rstrip())


def require_number(
    name: str, value: object, low: float, high: float, strict: bool = False
) -> float:
    """Refuse `value` unless it lies between `low` and `high`, which `strict` excludes."""
    number = float(value) if isinstance(value, Real) else math.nan
    inside = low < number < high if strict else low <= number <= high
    if inside:
        return number
    if high < math.inf:
        bounds = f"between {low:g} and {high:g}"
    else:
        bounds = f"above {low:g}" if strict else f"of at least {low:g}"
    raise BigridgeError(f"{name}={value!r} is out of range. Pass a number {bounds}.")


def require_count(name: str, value: object, low: int, high: float = math.inf) -> int:
    if not isinstance(value, Integral):
        raise BigridgeError(f"{name}={value!r} is not a whole number. Pass one.")
    require_number(name, value, low, high)
    return int(value)


@contextmanager
def needing_extra(extra: str, problem: str) -> Iterator[None]:
    """Explain a failure to import an optional library."""
    try:
        yield
    except ImportError as error:
        raise BigridgeError(
            f'{problem}. Install bigridge\'s `{extra}` extra: pip install "bigridge[{extra}]"'
        ) from error


def without_secrets(text: str) -> str:
    """The text, with no password or query in any URL that it quotes."""
    return _QUERY.sub(r"\1", _LOGIN.sub(r"\1", text))
