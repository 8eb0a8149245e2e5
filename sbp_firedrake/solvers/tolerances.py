"""The absolute tolerance, which by default is in proportion to the size of each unknown."""

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.schemes.scales import Scales
from sbp_firedrake.solvers.hooks import Hooks
from sbp_firedrake.solvers.options import Method

# Errors count against the size that a growing unknown will have after this many stable steps.
# Otherwise the far tail of a pulse that has yet to arrive would be followed to eight digits.
_STEPS_AHEAD = 30


class Tolerances:
    """The tolerances of a TS. One that the user gives, now or later, is taken as it is."""

    def __init__(self, ts: PETSc.TS, hooks: Hooks, method: Method, unknowns: int) -> None:
        self._ts, self._hooks, self._method = ts, hooks, method
        self._sizes, self._measured = np.ones(unknowns), (0.0, np.zeros(unknowns))
        self._vector: PETSc.Vec | None = None
        self._filled_with: list[float] = []

    @property
    def lacks_a_size(self) -> bool:
        """Whether an unknown is zero everywhere, as is its flux."""
        return 0 in self._measured[1].tolist()

    def follow(self, t: float, scales: Scales) -> None:
        (before, earlier), sizes = self._measured, scales.sizes
        self._sizes, self._measured = np.where(sizes > 0, sizes, 1.0), (t, sizes)
        growing = (earlier > 0) & (sizes > earlier)
        if t > before and np.isfinite(scales.stable_step):
            rates = np.log(sizes[growing] / earlier[growing]) / (t - before)
            self._sizes[growing] *= np.exp(
                np.minimum(rates * _STEPS_AHEAD * scales.stable_step, 30)
            )

    def forget(self) -> None:
        """The state has been replaced."""
        self._measured = (0.0, np.zeros_like(self._sizes))

    def values(self) -> tuple[float, np.ndarray]:
        """rtol, and atol for each unknown."""
        rtol, atol = self._hooks.scalar_tolerances()
        is_default = atol == self._method.tolerance and "ts_atol" not in self._method.given
        return rtol, atol * self._sizes if is_default else np.full_like(self._sizes, atol)

    def pass_to_petsc(self) -> None:
        """Before a step."""
        rtol, atol = self._ts.getTolerances()
        if self._method.fused:
            if isinstance(rtol, PETSc.Vec) or isinstance(atol, PETSc.Vec):
                raise ValueError("Vectors of tolerances need the option ts_rk_fused to be False.")
            return
        if isinstance(atol, PETSc.Vec) and (self._vector is None or atol != self._vector):
            return
        by_unknown = self.values()[1]
        if self._vector is None and (by_unknown != atol).any():
            self._vector = self._ts.getSolution().duplicate()
            self._ts.setTolerances(atol=self._vector)
        if self._vector is not None and by_unknown.tolist() != self._filled_with:
            self._vector.array.reshape(-1, len(by_unknown))[...] = by_unknown
            self._filled_with = by_unknown.tolist()
