"""Kernels for the vector work of a Runge–Kutta step. Each makes one pass, a cell at a time."""

from functools import cache

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.symbolic import Scalar, absolute, dot, maximum


def _combination(kernel: Kernel, terms: int, length: int, index: Scalar) -> Scalar:
    factors = kernel.shared("factors")
    rates = [kernel.local(f"rate{j}", length)[index] for j in range(terms)]
    return dot(rates, (factors[j] for j in range(terms)))


@cache
def stage_kernel(terms: int, length: int) -> Kernel:
    """stage = start + Σ factors[j] rate_j."""
    kernel = Kernel("stage")
    start, stage = kernel.local("start", length), kernel.local("stage", length)
    with kernel.loop(length) as index:
        kernel.store([stage[index]], [start[index] + _combination(kernel, terms, length, index)])
    return kernel


@cache
def error_kernel(terms: int, length: int) -> Kernel:
    """Add the squares of Σ factors[j] rate_j to `total`, weighted as PETSc weights them."""
    kernel = Kernel("error")
    state, total = kernel.local("state", length), kernel.shared("total")
    rtol, atol = kernel.shared("rtol"), kernel.shared("atol")
    with kernel.loop(length) as index:
        error = _combination(kernel, terms, length, index)
        size = maximum(absolute(state[index]), absolute(state[index] + error))
        scaled = error / (rtol[0] * size + atol[index])
        kernel.store([total[0]], [total[0] + scaled * scaled])
    return kernel
