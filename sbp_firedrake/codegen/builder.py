"""Writing a loopy kernel as nested `with` blocks of loops around stores."""

import copy
import hashlib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import cgen
import loopy as lp
import numpy as np
import pymbolic.primitives as pymbolic
from loopy.target.c import CASTBuilder

from sbp_firedrake.codegen.expressions import ExpressionGraph, structure
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.symbolic import Scalar, Vector


@dataclass(frozen=True)
class Array:
    """An array in a kernel, indexed in row-major order.

    A "local" array is one iteration's part of an argument, a "shared" one is a whole argument,
    and a "work" array is scratch space (too large for the stack at high degree).
    """

    name: str
    shape: tuple[int, ...]
    dtype: type
    role: Literal["local", "shared", "work", "table"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, indices: Any) -> Scalar:
        indices = indices if isinstance(indices, tuple) else (indices,)
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        terms = [i if step == 1 else i * step for i, step in zip(indices, strides, strict=True)]
        constant = sum(term for term in terms if isinstance(term, int))
        variable = [term for term in terms if not isinstance(term, int)]
        return pymbolic.Variable(self.name)[pymbolic.flattened_sum([*variable, constant])]

    def rows(self, *indices: Any) -> Vector:
        """The Vector along the next to last axis; `indices` are those of the other axes."""
        return Vector(self[(*indices[:-1], row, indices[-1])] for row in range(self.shape[-2]))


class _LaneASTBuilder(CASTBuilder):
    def emit_sequential_loop(
        self, codegen_state: Any, iname: str, *args: Any, **kwargs: Any
    ) -> Any:
        loop = super().emit_sequential_loop(codegen_state, iname, *args, **kwargs)
        # Without this the compiler unrolls so short a loop first, and fears aliasing.
        return cgen.Block([cgen.Pragma("omp simd"), loop]) if iname.startswith("lane") else loop


class _LaneTarget(lp.CTarget):
    def get_device_ast_builder(self) -> Any:
        return _LaneASTBuilder(self)


def _instruction(target: Scalar | None, value: Scalar, **order: Any) -> Any:
    if target is not None:
        return lp.Assignment(target, value, depends_on_is_final=True, **order)
    name, index = value.aggregate.name, f"ahead_{order['id']}"
    code = f"__builtin_prefetch({name} + {index}, 0, 2);"
    hint = lp.CInstruction([(index, value.index)], code, frozenset([name]), **order)
    return hint.copy(depends_on_is_final=True)


class Kernel:
    """A kernel under construction. Its statements run in the order in which they are added."""

    def __init__(self, name: str) -> None:
        self.name = f"sbp_{name}"
        self.arguments: list[Array] = []
        self._tables: dict[str, np.ndarray] = {}
        self._scalars: list[str] = []
        # UFL expressions of Constants, whose values are passed in when the kernel runs.
        self.constants: dict[Any, int] = {}
        self.extents: dict[str, int] = {}
        self._open_loops: list[str] = []
        # Each is its loops, a target and a value; with no target it is a prefetch.
        self.statements: list[tuple[tuple[str, ...], Any, Any]] = []

    def _argument(self, array: Array) -> Array:
        if array not in self.arguments:
            self.arguments.append(array)
        return array

    def local(self, name: str, *shape: int, dtype: type = np.float64) -> Array:
        return self._argument(Array(name, shape, dtype, "local"))

    def shared(self, name: str) -> Array:
        return self._argument(Array(name, (1,), np.float64, "shared"))

    def work(self, *shape: int) -> Array:
        return self._argument(Array(f"work{len(self.arguments)}", shape, np.float64, "work"))

    def table(self, values: Any) -> Array:
        """Constants that are compiled in."""
        values = np.asarray(values)
        dtype = np.int32 if values.dtype.kind in "iu" else np.float64
        name = f"table{len(self._tables)}"
        self._tables[name] = values.astype(dtype).ravel()
        return Array(name, values.shape, dtype, "table")

    @contextmanager
    def loop(self, stop: int, prefix: str = "i") -> Iterator[Scalar]:
        iname = f"{prefix}{len(self.extents)}"
        self.extents[iname] = stop
        self._open_loops.append(iname)
        yield pymbolic.Variable(iname)
        self._open_loops.pop()

    @contextmanager
    def within(self, loops: tuple[str, ...]) -> Iterator[None]:
        """Open again the loops of a statement."""
        self._open_loops = list(loops)
        yield
        self._open_loops = []

    def lanes(self) -> Any:
        """The vectorised loop, whose passes must be independent."""
        return self.loop(LANES, "lane")

    def store(self, targets: Iterable[Scalar], values: Iterable[Scalar]) -> None:
        """Assign each value to its target. A value may read no target but its own."""
        shared = ExpressionGraph(list(values)).share(self._name, self._constant)
        for target, value in zip(targets, shared, strict=True):
            self.statements.append((tuple(self._open_loops), target, value))

    def store_together(self, targets: Iterable[Scalar], values: Iterable[Scalar]) -> None:
        """As `store`, for values that read one another's targets."""
        shared = ExpressionGraph(list(values)).share(self._name, self._constant)
        for target, value in zip(targets, [self._name(each) for each in shared], strict=True):
            self.statements.append((tuple(self._open_loops), target, value))

    def prefetch(self, entry: Scalar) -> None:
        """Start bringing an entry of an argument into cache. It need not exist."""
        self.statements.append((tuple(self._open_loops), None, entry))

    def prefetch_part(
        self, array: Array, start: Scalar, size: int, part: Scalar, parts: int
    ) -> None:
        """Prefetch one of `parts` equal parts of `size` entries, to spread them over a loop."""
        step, line = -(-size // parts), 64 // np.dtype(array.dtype).itemsize
        for offset in range(0, step, line):
            self.prefetch(pymbolic.Variable(array.name)[start + part * step + offset])

    def declare(self, name: str) -> Scalar:
        self._scalars.append(name)
        return pymbolic.Variable(name)

    def without_statements(self, name: str) -> "Kernel":
        """A kernel with the same arguments, tables, scalars and loops."""
        kernel = Kernel(name.removeprefix("sbp_"))
        for part in ("arguments", "_tables", "_scalars", "constants", "extents"):
            setattr(kernel, part, copy.copy(getattr(self, part)))
        return kernel

    @property
    def written(self) -> set[str]:
        """The names of the arguments that are stored to."""
        targets = (target for _, target, _ in self.statements)
        return {each.aggregate.name for each in targets if isinstance(each, pymbolic.Subscript)}

    def _name(self, value: Scalar) -> Scalar:
        variable = self.declare(f"t{len(self._scalars)}")
        self.statements.append((tuple(self._open_loops), variable, value))
        return variable

    def _constant(self, expression: Any) -> Scalar:
        return self.shared("constants")[self.constants.setdefault(expression, len(self.constants))]

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the generated code, at far less cost than generating it."""
        tables = [table.tolist() for table in self._tables.values()]
        statements = structure(tuple(self.statements))
        described = (self.name, self.arguments, tables, self.extents, statements)
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def to_loopy(self) -> lp.TranslationUnit:
        statements = [
            _instruction(
                target,
                value,
                id=f"s{number}",
                depends_on=frozenset([f"s{number - 1}"] if number else []),
                within_inames=frozenset(loops),
                within_inames_is_final=True,
            )
            for number, (loops, target, value) in enumerate(self.statements)
        ]
        private = {"address_space": lp.AddressSpace.PRIVATE}
        data = [
            *(lp.GlobalArg(each.name, each.dtype, shape=None) for each in self.arguments),
            *(
                lp.TemporaryVariable(name, np.float64, shape=(), **private)
                for name in self._scalars
            ),
            *(
                lp.TemporaryVariable(
                    name,
                    table.dtype,
                    shape=table.shape,
                    initializer=table,
                    read_only=True,
                    address_space=lp.AddressSpace.GLOBAL,
                )
                for name, table in self._tables.items()
            ),
        ]
        kernel = lp.make_kernel(
            [f"{{[{i}]: 0 <= {i} < {stop}}}" for i, stop in self.extents.items()],
            statements,
            data,
            name=self.name,
            target=_LaneTarget(),
            lang_version=(2018, 2),
            # The order is explicit, and indices that come from data cannot be checked.
            options=lp.Options(
                enforce_variable_access_ordered="no_check", enforce_array_bounds="no_check"
            ),
        )
        nests = frozenset(loops for loops, _, _ in self.statements if len(loops) > 1)
        return kernel.with_kernel(kernel.default_entrypoint.copy(loop_priority=nests))
