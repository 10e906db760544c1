"""What the models without a Gaussian posterior share: they refuse the rest of a fit's names."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NoReturn

from bigridge.errors import BigridgeError
from bigridge.results.attributes import DataAttributes
from bigridge.results.summary import Fit


class UnsupportedError(BigridgeError, AttributeError):
    """A fit's attribute that this model lacks. `hasattr` sees that it is absent."""


class OtherModel(DataAttributes, ABC):
    """A model that has only some of what a `Fit` has."""

    @abstractmethod
    def _lacks(self, name: str) -> str:
        """The refusal of one of a fit's attributes."""

    if not TYPE_CHECKING:  # or a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and hasattr(Fit, name):
                raise UnsupportedError(self._lacks(name))
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
