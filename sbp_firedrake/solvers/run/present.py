"""The present scheme and state of a solver."""

from typing import Any, ClassVar

import firedrake as fd

from sbp_firedrake.schemes.scheme import Scheme


class HoldsSolution:
    """This gives a solver the `scheme` and `q` of its `_solution`, which users cannot replace."""

    _noun: ClassVar[str]

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("scheme", "q"):
            super().__setattr__(name, value)
        elif getattr(self, name) is not value:
            noun = self._noun
            raise AttributeError(
                f"A {noun}'s {name} is fixed. Use {noun}.q.assign(...), or make a new {noun}."
            )

    @property
    def scheme(self: Any) -> Scheme:
        """This is the present scheme, which only adaptation replaces."""
        return self._solution.scheme

    @property
    def q(self: Any) -> fd.Function:
        """This is the present state, whose values may be changed between steps."""
        return self._solution.function
