"""Time for each node and stage against degree, beside standard DG and optionally other solvers."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from harness import CASES, Run, curved_box, flux_differencing, in_turns, parse, ratio, time_peer
from matplotlib.figure import Figure

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--equations", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--degrees", nargs="+", type=int, default=[2, 3, 4, 5, 6, 7])
parser.add_argument(
    "--rival-degrees", nargs="+", type=int, default=[3, 7], help="of DG and the peer"
)
parser.add_argument("--cells", type=int, default=8, help="along each edge")
parser.add_argument(
    "--peer",
    action="append",
    default=[],
    help="a command that, given 'euler' or 'navier_stokes' and a degree, runs the same problem and "
    "prints its nanoseconds for each node and stage last; there may be several",
)
parser.add_argument("--peer-name", action="append", default=[], help="one for each peer")
parser.add_argument("--no-dg", action="store_true", help="leave out standard DG, which is slow")
parser.add_argument("--plot", type=Path, default=Path("results/speed.png"))
options = parse(parser)
OURS = "sbp-firedrake"


def contenders(equations: str) -> dict[tuple[str, int], Callable[[], float]]:
    runs: dict[tuple[str, int], Callable[[], float]] = {}
    for degree in sorted({*options.degrees, *options.rival_degrees}):
        runs[OURS, degree] = Run(flux_differencing(equations, degree, options.cells))
        if degree in options.rival_degrees:
            for number, command in enumerate(options.peer):
                name = [*options.peer_name[number:], f"peer {number + 1}"][0]
                runs[name, degree] = partial(time_peer, command, equations, degree)
            if not options.no_dg:
                mesh = curved_box(options.cells, degree)
                runs["standard DG", degree] = Run(
                    sbp.StandardDG(mesh, CASES[equations].equations, degree=degree)
                )
    return runs


figure = Figure(figsize=(4.5 * len(options.equations), 3.6), layout="constrained")
for equations, axes in zip(
    options.equations, figure.subplots(1, len(options.equations), squeeze=False)[0], strict=True
):
    times = in_turns(contenders(equations), options.turns)
    print(
        f"\n{equations:18} p   median ns  (best)   times ours   above our line through p = 3 and 7"
    )
    for (name, degree), each in times.items():
        note = f"{ratio(each, times[OURS, degree]):10.2f}"
        if name == OURS and {(OURS, 3), (OURS, 7)} <= times.keys():
            low, high = np.array(times[OURS, 3]), np.array(times[OURS, 7])
            note = f"{ratio(each, list(low + (high - low) * (degree - 3) / 4)) - 1:+20.0%}"
        print(f"{name:18}{degree:2}{median(each):10.1f}{min(each):9.1f}{note}", flush=True)
    for name in dict.fromkeys(name for name, _ in times):
        points = [
            (degree, median(each)) for (other, degree), each in times.items() if other == name
        ]
        axes.semilogy(*zip(*points, strict=True), "o-", label=name)
    axes.set(title=equations, xlabel="degree", ylabel="ns for each node and stage")
    axes.grid(which="both", alpha=0.3)
    axes.legend()
options.plot.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.plot, dpi=100)
