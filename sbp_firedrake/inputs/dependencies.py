"""Inspection of what a user's Python function reads, in order to detect changes to it."""

import dis
import functools
import inspect
import numbers
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import firedrake as fd
import numpy as np
from ufl.corealg.traversal import traverse_unique_terminals

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.reuse import reused

_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(fd.__file__).parents[1]))
_PACKAGE = str(Path(__file__).parents[1])
_VALUES = (fd.Constant, fd.Function, np.ndarray, numbers.Number, np.bool_, str)
# The search ends here, so that a long list costs little at each output.
_MAX_OBJECTS = 2000


@reused
def mentions_time(function: Any) -> bool:
    """Return False only for a plain function f(x, t) that never refers to its t."""
    position = 2 if inspect.ismethod(function) else 1
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function) or function.__code__.co_argcount <= position:
        return True
    code = function.__code__
    if {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    names = [each.argval for each in dis.get_instructions(code)]
    mentioned = [name for each in names for name in (each if isinstance(each, tuple) else [each])]
    return code.co_varnames[position] in [each for each in mentioned if isinstance(each, str)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _parts(item: Any, names: dict[str, None]) -> list[Any]:
    """Return what code that uses `names` can reach through `item`. A function adds its names."""
    if inspect.isfunction(item):
        if item.__code__.co_filename.startswith((*_LIBRARIES, _PACKAGE)):
            return [getattr(item, "__wrapped__", None)]
        own = dict.fromkeys(_names(item.__code__))
        names |= own
        return [
            *map(_contents, item.__closure__ or ()),
            *(item.__globals__.get(name) for name in own),
            item.__defaults__,
            item.__kwdefaults__,
        ]
    if inspect.ismethod(item):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property):
        return [item.fget]
    if is_ufl(item):
        return list(traverse_unique_terminals(item))
    if isinstance(item, dict):
        return [value for value, _ in zip(item.values(), range(_MAX_OBJECTS), strict=False)]
    if isinstance(item, list | tuple):
        return list(item[:_MAX_OBJECTS])
    spaces = [getattr(each, "__dict__", {}) for each in (item, *type(item).__mro__[:-1])]
    return [space[name] for space in spaces for name in names if name in space]


def values_read_by(function: Callable[..., Any]) -> list[Any]:
    """Return the Constants, Functions, arrays and numbers that its closure and globals reach."""
    names: dict[str, None] = {"__call__": None}
    while True:
        known, found, queue = len(names), [], deque([function])
        seen: set[int] = set()
        while queue and len(seen) < _MAX_OBJECTS:
            item = queue.popleft()
            if isinstance(item, _VALUES):
                found.append(item)
            elif item is not None and id(item) not in seen:
                seen.add(id(item))
                queue.extend(_parts(item, names))
        # An object may have been searched before the function that names its attributes.
        if len(names) == known:
            return found
