"""Running loops together with their derivatives in one direction."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sbp_firedrake.codegen.differentiation import tangent_kernel, tangent_name
from sbp_firedrake.codegen.lanes import aligned_zeros
from sbp_firedrake.codegen.loops import Loop


def _allocation(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Twins:
    """For each array that varies, another that holds its change. Views stay views of one another.

    Attributes
    ----------
    given
        The twins of the arrays that a call supplies, by address.
    """

    def __init__(self) -> None:
        self._made: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.given: dict[int, np.ndarray] = {}

    def __contains__(self, array: np.ndarray) -> bool:
        return id(_allocation(array)) in self._made

    def of(self, array: np.ndarray) -> np.ndarray:
        whole, address = _allocation(array), array.ctypes.data
        if address in self.given:
            return self.given[address]
        if id(whole) not in self._made:
            self._made[id(whole)] = whole, aligned_zeros(whole.nbytes + 64, np.uint8)
        start = address - whole.ctypes.data // 64 * 64
        return (
            self._made[id(whole)][1][start:][: array.nbytes].view(np.float64).reshape(array.shape)
        )


class TangentLoop:
    """A `Loop` and its derivative. Make these in the order in which they run.

    An argument varies if a call supplies it, or if this loop or an earlier one writes it, unless it
    is `ignored`.
    """

    def __init__(self, loop: Loop, twins: Twins, ignored: Collection[str] = ()) -> None:
        kernel, self._twins = loop.kernel, twins
        arrays = {
            each.name: loop.arrays[each.name]
            for each in kernel.arguments
            if each.name in loop.arrays and each.role != "work"
        }
        varying = {each.name for each in kernel.arguments if each.name not in arrays}
        varying |= {name for name, array in arrays.items() if array in twins} | kernel.written
        varying -= set(ignored)
        arrays |= {tangent_name(name): twins.of(arrays[name]) for name in varying & arrays.keys()}
        self._loop = Loop(tangent_kernel(kernel, varying), loop.comm, loop.on_subsets, **arrays)

    def __call__(self, subset: Any = None, **addresses: int) -> None:
        given = self._twins.given
        twins = {tangent_name(name): given[each].ctypes.data for name, each in addresses.items()}
        self._loop(subset, **addresses, **twins)
