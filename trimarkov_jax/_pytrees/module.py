"""The base of the package's pytrees."""

from typing import TYPE_CHECKING, ClassVar

import equinox as eqx


class Module(eqx.Module):
    """A module whose bound methods are plain. Equinox builds a pytree at each access of one."""

    if not TYPE_CHECKING:  # or else a type checker would accept any attribute
        __getattribute__ = object.__getattribute__


class Definition(Module):
    """A model, a method or a function: what a caller makes once, and passes to many calls.

    The user's code in it is traced again only when a call brings a new object.
    """

    _can_be_padded: ClassVar[bool] = True
    """Whether steps after the data leave its results as they are."""

    @property
    def _effort(self) -> int:
        """How many times longer than a Kalman filter it takes over the same data, if that is many."""
        return 1
