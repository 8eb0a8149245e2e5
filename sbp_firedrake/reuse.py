"""The reuse of kernels, and of all else that does not depend on the mesh, as a run adapts.

Equations and conditions are mutable, so such results cannot be cached for the whole process.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
Results = dict[Hashable, tuple[Any, Any]]

_results: ContextVar[Results | None] = ContextVar("results", default=None)


@contextmanager
def reusing(results: Results | None) -> Iterator[None]:
    """Keep the results of `reused` functions in this dict, and take them from it."""
    token = _results.set(results)
    try:
        yield
    finally:
        _results.reset(token)


def _key(argument: Any) -> Hashable:
    if isinstance(argument, int | float | str):
        return (argument,)
    if isinstance(argument, np.ndarray):
        return argument.shape, argument.tobytes()
    if isinstance(argument, tuple):
        return tuple(map(_key, argument))
    return getattr(argument, "reuse_key", None) or id(argument)


def reused(function: Function) -> Function:
    """Have a function return its earlier result for the same arguments, while `reusing` any.

    Numbers, strings and arrays are compared by value, and objects by ``reuse_key`` or identity.
    """

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        if (results := _results.get()) is None:
            return function(*arguments, **options)
        if (key := (function, _key((*arguments, *options.items())))) not in results:
            # These are kept so that no other object takes one's identity.
            held = [x for x in (*arguments, *options.values()) if not hasattr(x, "reuse_key")]
            results[key] = function(*arguments, **options), held
        return results[key][0]

    return cast(Function, wrapper)
