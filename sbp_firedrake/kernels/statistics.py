"""The kernel that adds a state to the running means and covariances.

They are updated in place of sums of squares, which would lose small fluctuations to round-off
(West, Communications of the ACM 22, 1979).
"""

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.hooks import Moments, call_hook
from sbp_firedrake.reuse import reused
from sbp_firedrake.symbolic import Scalar, Vector, placeholders


def _components(name: str, value: Scalar | Vector) -> dict[str, Scalar]:
    if isinstance(value, Vector):
        return {f"{name}_{axis}": each for axis, each in zip("xyz", value, strict=False)}
    return {name: value}


class StatisticsLayout:
    """This layout gives a column to each of the statistics that are kept of some equations.

    Attributes
    ----------
    names
        The names of the columns.
    fields
        The column of each field, or for a vector the list of its columns.
    positive, variances
        The columns that must be positive, and those that cannot be negative.
    covariances, weights
        The two columns of each covariance's factors, and the column that weights each column.
    """

    def __init__(self, equations: Equations) -> None:
        self.names: list[str] = []
        self.fields: dict[str, int | list[int]] = {}
        self.positive: list[int] = []
        self.variances: list[int] = []
        self.covariances: dict[int, tuple[int, int]] = {}
        self.weights: dict[int, int] = {}
        state = placeholders("q", len(equations.conserved_names))
        for group in call_hook(equations, "statistics", state):
            start, index = len(self.names), self.names.index
            for name, value in {**group.sample, **group.covariances}.items():
                first = len(self.names)
                self.names += _components(name, value)
                columns = list(range(first, len(self.names)))
                self.fields[name] = columns if isinstance(value, Vector) else first
            self.covariances |= {
                index(x): (index(a), index(b)) for x, (a, b) in group.covariances.items()
            }
            if group.weight is not None:
                self.weights |= dict.fromkeys(range(start, len(self.names)), index(group.weight))
            self.positive += map(self.names.index, group.positive)
            self.variances += [
                self.names.index(name) for name, (a, b) in group.covariances.items() if a == b
            ]


def _updated(old: dict[str, Scalar], groups: list[Moments], share: Scalar) -> dict[str, Scalar]:
    """Return the statistics with one more sample, which has this `share` of the whole time."""
    values: dict[str, Scalar] = {}
    new: dict[str, Scalar] = {}
    for group in groups:
        sample: dict[str, Scalar] = {}
        for name, value in group.sample.items():
            sample |= _components(name, value)
        values |= sample
        weight = share if group.weight is None else share * values[group.weight] / new[group.weight]
        change = {name: value - old[name] for name, value in sample.items()}
        new |= {name: old[name] + weight * change[name] for name in sample}
        for name, (a, b) in group.covariances.items():
            new[name] = (1 - weight) * (old[name] + weight * change[a] * change[b])
    return new


@reused
def statistics_kernel(equations: Equations, width: int) -> Kernel:
    """Return the kernel that adds a node's ``state`` to ``statistics`` with weight ``share``."""
    kernel, names = Kernel("statistics"), StatisticsLayout(equations).names
    state = kernel.local("state", len(equations.conserved_names))
    statistics = kernel.local("statistics", width)
    old = {name: statistics[k] for k, name in enumerate(names)}
    groups = call_hook(equations, "statistics", Vector(state[k] for k in range(state.size)))
    new = _updated(old, groups, kernel.shared("share")[0])
    kernel.store_together(old.values(), new.values())
    return kernel
