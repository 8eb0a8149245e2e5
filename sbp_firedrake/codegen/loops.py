"""The PyOP2 loops that run the kernels. No other module imports PyOP2."""

import ctypes
import platform
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import loopy as lp
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import compilation, op2
from pyop2.caching import disk_only_cache, memory_cache
from pyop2.configuration import configuration
from pyop2.datatypes import OpaqueType
from pyop2.global_kernel import PassthroughKernelArg, compile_global_kernel

from sbp_firedrake.codegen import inline_functions, processors, translation
from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import aligned_zeros
from sbp_firedrake.constants import ConstantWatch, constants_in, value_of
from sbp_firedrake.parallel import require_agreement, warn
from sbp_firedrake.reuse import reused

# Cached code is good only for the source that generated it.
_GENERATOR = (
    lp.VERSION,
    *(sha256(Path(name).read_bytes()).hexdigest() for name in (__file__, translation.__file__)),
)
# The level of optimisation is PyOP2's, which knows of debugging and of faulty compilers.
_FLAGS = "-fopenmp-simd"
# Compilers hold back from the widest x86 vectors unless asked.
_X86_FLAGS = "-mprefer-vector-width=512"
# GCC would turn short loops into calls of memset or memcpy, and so keep their values in memory.
# Before GCC 12 the pragma also resets other options, which makes the code three times as slow.
_PRAGMAS = """
#if __GNUC__ >= 12 && !defined(__clang__)
#pragma GCC optimize("no-tree-loop-distribute-patterns"{})
#endif
"""
_INTERLEAVE = ', "schedule-insns", "sched-pressure"'
_GATHER = Path(__file__).with_name("gather.h").read_text()


@cache
def _loop_flags() -> str:
    # As system folders PETSc's are searched last, so that our own short petsc.h is found.
    folders = [*petsctools.get_petsc_dirs(prefix="-isystem", subdir="include")]
    folders.append(f"-I{Path(__file__).with_name('include')}")
    width = _X86_FLAGS if platform.machine() == "x86_64" else ""
    return f"{_FLAGS} {width} {shlex.join(folders)}"


@contextmanager
def _with_flags(flags: str, option: str = "cflags") -> Iterator[None]:
    users = configuration[option]
    configuration[option] = f"{flags} {users}"
    try:
        yield
    finally:
        configuration[option] = users


_pyop2_make_so = compilation.make_so
_warned_compilers: set[str] = set()


def _warn_of_slow_compiler(comm: MPI.Comm, name: str) -> None:
    if name not in _warned_compilers:
        _warned_compilers.add(name)
        warn(
            comm,
            f"The kernels are compiled by {name}, and may take 1.2 to 2 times as long as with "
            "GCC 12 or later. Load such a compiler, and name it in OMPI_CC or MPICH_CC.",
        )


def _make_so(compiler: Any, code: str, extension: str, comm: MPI.Comm) -> Any:
    """Compile as PyOP2 does, but for the processors of `comm`, and cache the library under them."""
    if compiler._name == "GNU" and compiler._version.major < 12:
        _warn_of_slow_compiler(comm, f"GCC {compiler._version}")
    flags = processors.target_flags(comm.allgather(processors.this_processor()))
    if "Clang" in compiler._name:
        _warn_of_slow_compiler(comm, "Clang")
        # Clang would otherwise drop the NaN that marks a negative density or pressure.
        flags += " -fno-finite-math-only"
    with _with_flags(flags, "cxxflags" if extension == "cpp" else "cflags"):
        return _pyop2_make_so(compiler, code, extension, comm)


# PyOP2's key has -march=native but not its meaning, so a cache that unlike nodes share would give
# illegal instructions. That holds for Firedrake's own kernels too, which we also run.
compilation.make_so = _make_so


@cache
def petsc_build() -> str:
    """Return a C comment that identifies this PETSc build, for PyOP2 to hash with the code."""
    digest = sha256(repr(PETSc.Sys.getVersionInfo()).encode())
    for folder in petsctools.get_petsc_dirs(subdir="include"):
        digest.update(str(folder).encode())
        for name in ("petscconf.h", "petscconfiginfo.h", "petsc/private/tsimpl.h"):
            if (header := Path(folder, name)).exists():
                digest.update(header.read_bytes())
    return f"/* PETSc {digest.hexdigest()} */\n"


def _key(kernel: Kernel, comm: MPI.Comm) -> tuple:
    return (_GENERATOR, kernel.fingerprint)


# Loopy takes seconds over a kernel, and PyOP2 would need the loopy kernel to look up its own
# cache. So it is given loopy's C, which is cached under a key that is quick to find.
@memory_cache(hashkey=_key)
@disk_only_cache(hashkey=_key, bcast=True)
def _generate_code(kernel: Kernel, comm: MPI.Comm) -> tuple[str, set[str]]:
    return translation.to_c(kernel)


@lru_cache(maxsize=256)
def _wrap(code: str, name: str, arguments: tuple, on_subsets: bool) -> op2.GlobalKernel:
    is_local = [array.role == "local" for array in arguments]
    local_kernel = op2.CStringLocalKernel(
        petsc_build() + code,
        name,
        accesses=(op2.RW,) * len(arguments),
        dtypes=tuple(
            np.dtype(array.dtype) if local else OpaqueType("double *")
            for array, local in zip(arguments, is_local, strict=True)
        ),
    )
    return op2.GlobalKernel(
        local_kernel,
        [
            op2.DatKernelArg((array.size,)) if local else PassthroughKernelArg()
            for array, local in zip(arguments, is_local, strict=True)
        ],
        subset=on_subsets,
    )


@reused
def _compiled(kernel: Kernel, comm: MPI.Comm, on_subsets: bool) -> tuple[Any, tuple]:
    """Return the compiled loop of a kernel, and those of its arguments that it uses."""
    # One rank generates the code for all, and would file it under each rank's key.
    require_agreement(comm, f"the kernel {kernel.name}", kernel.fingerprint)
    code, used = _generate_code(kernel, comm)
    pragmas = _PRAGMAS.format(_INTERLEAVE if kernel.interleaves else "")
    code = pragmas + inline_functions.C_CODE + _GATHER + code
    arguments = tuple(each for each in kernel.arguments if each.name in used)
    # Loopy's own cache warns of collisions between the wrappers, and PyOP2's makes it needless.
    with _with_flags(_loop_flags()), translation.without_cache_or_gc():
        return compile_global_kernel(
            _wrap(code, kernel.name, arguments, on_subsets), comm
        ), arguments


class Loop:
    """A loop runs a kernel once for each part of its local arrays. Making one is collective.

    The loop that PyOP2 compiles is called directly. A `Parloop` costs tens of microseconds a call,
    and would exchange whole cells where we need only faces.
    """

    def __init__(
        self,
        kernel: Kernel,
        comm: MPI.Comm,
        on_subsets: Any = False,
        size: Any = None,
        **arrays: np.ndarray,
    ) -> None:
        """Bind `arrays` to the kernel's arguments of the same names. Calls give the others.

        The number of parts is `size`, which is needed only if no local array is bound.
        """
        self._run, arguments = _compiled(kernel, comm, on_subsets)
        self.kernel, self.comm, self.on_subsets = kernel, comm, on_subsets
        self._index_type = np.dtype(self._run.argtypes[0])
        self.event = PETSc.Log.Event(kernel.name)
        self.arrays = arrays | {
            each.name: aligned_zeros(each.size) for each in arguments if each.role == "work"
        }
        self.constants = constants_in(kernel.constants)
        self._watch = ConstantWatch(self.constants)
        self.arrays["constants"] = np.zeros(len(kernel.constants))
        self._addresses = dict.fromkeys((each.name for each in arguments), 0)
        counts = set() if size is None else {size}
        for argument in arguments:
            if (array := self.arrays.get(argument.name)) is not None:
                assert array.dtype == argument.dtype and array.flags.c_contiguous, argument.name
                self._addresses[argument.name] = array.ctypes.data
                if argument.role == "local":
                    counts.add(array.size / argument.size)
        assert len(counts) == 1, f"The arrays of {kernel.name} differ in length."
        self.size = int(counts.pop())

    def __call__(self, subset: Any = None, **addresses: int) -> None:
        """Run the kernel, with the `addresses` of its unbound arguments.

        A loop that is made `on_subsets` runs only for the parts in `subset`.
        """
        if self.kernel.constants:
            self.read_constants()
        if subset is not None:
            subset = np.ascontiguousarray(subset, self._index_type)
        extent = (self.size,) if subset is None else (len(subset), subset.ctypes.data)
        if not extent[0]:
            return
        for name, address in addresses.items():
            if name in self._addresses:
                self._addresses[name] = address
        self.event.begin()
        self._run(0, *extent, *self._addresses.values())
        self.event.end()

    def read_constants(self) -> None:
        if self._watch.has_changed():
            self.arrays["constants"][:] = [value_of(each) for each in self.kernel.constants]

    @property
    def argument_names(self) -> list[str]:
        return list(self._addresses)

    @property
    def function(self) -> int:
        """This is the address of the compiled loop."""
        return ctypes.cast(self._run, ctypes.c_void_p).value or 0

    def bind(self, addresses: Mapping[str, int]) -> list[int]:
        """Return the pointers that `function` takes after its bounds."""
        return [addresses.get(name, bound) for name, bound in self._addresses.items()]


@reused
def compile_with_petsc(code: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile and load C code that uses PETSc, with the same cache as the kernels."""
    flags = petsctools.get_petsc_dirs
    linking = (*flags(prefix="-L", subdir="lib"), *flags(prefix="-Wl,-rpath,", subdir="lib"))
    headers = (*flags(prefix="-I", subdir="include"),)
    return compilation.load(
        petsc_build() + code, "c", cppargs=headers, ldargs=(*linking, "-lpetsc"), comm=comm
    )


def drop_layout_vector(function: Any) -> None:
    """Free the Vec that PyOP2 keeps for a space's sizes. PyOP2 makes it again if needed."""
    vars(function.dat.dataset).pop("layout_vec", None)


def whole_data(function: Any) -> Any:
    """Return the Dat of a Function, or of the Function of which it is a component."""
    return getattr(function.dat, "_parent", function.dat)


def cell_subset(mesh: Any, cells: np.ndarray) -> op2.Subset:
    """Return some cells (whole columns, if the mesh is extruded) as a PyOP2 subset."""
    layers = mesh.layers - 1 if mesh.extruded else 1
    return op2.Subset(mesh.cell_set, np.unique(cells // layers))


def has_stride(function: Any) -> bool:
    """Return whether a Function's values are not contiguous, as the kernels need them."""
    return not all(part.data_ro.flags.c_contiguous for part in whole_data(function))
