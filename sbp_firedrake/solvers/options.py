"""Setting up a PETSc TS from `solver_parameters` and the command line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from sbp_firedrake.errors import require_choice, require_number

_WITH_ERROR_ESTIMATE = ("3bs", "2a", "5f", "5dp", "5bs", "6vr", "7vr", "8vr")
_CHOICES = {
    "ts_type": ("rk", "ssp", "euler", "glee"),
    "ts_rk_type": (*_WITH_ERROR_ESTIMATE, "1fe", "2b", "3", "4"),
    "ts_ssp_type": ("rks2", "rks3", "rk104"),
    "ts_adapt_type": ("dsp", "basic", "none", "glee"),
}
_DEFAULTS = {"ts_type": "rk", "ts_rk_type": "3bs"}
# Only TSRK's own stages honour these.
_UNFUSED = ("ts_adapt_wnormtype", "ts_adapt_max_ignore", "ts_rk_multirate")
_STEP_OPTIONS = ("ts_dt", "ts_time_step")


class Method(NamedTuple):
    """What the stepper needs to know about the options."""

    options: OptionsManager
    adaptive: bool
    fused: bool
    has_step: bool


def configure(ts: PETSc.TS, parameters: Mapping[str, Any] | None, prefix: str | None) -> Method:
    given = flatten_parameters(dict(parameters or {}))
    if "ts_dt" in given:  # The name that most scripts use, which PETSc now warns about.
        given["ts_time_step"] = given.pop("ts_dt")
    options = OptionsManager(given, prefix, default_prefix="sbp_firedrake_ts")
    chosen = _DEFAULTS | {name: str(value) for name, value in options.parameters.items()}
    for name in _CHOICES.keys() & chosen.keys():
        require_choice(name, chosen[name], _CHOICES[name])
    step_options = [name for name in _STEP_OPTIONS if name in chosen]
    for name in step_options:
        require_number(name, float(chosen[name]), above=0)

    is_rk = chosen["ts_type"] == "rk"
    estimates_error = is_rk and chosen["ts_rk_type"] in _WITH_ERROR_ESTIMATE
    adapt = chosen.get("ts_adapt_type", "dsp" if estimates_error else "none")
    if adapt != "none" and not estimates_error and chosen["ts_type"] != "glee":
        raise ValueError(
            f"ts_adapt_type {adapt!r} needs an error estimate. "
            f"Choose ts_type 'rk' with a ts_rk_type from {', '.join(_WITH_ERROR_ESTIMATE)}."
        )
    for name, value in (_DEFAULTS | {"ts_adapt_type": adapt}).items():
        options.set_default_parameter(name, value)

    ts.setTolerances(rtol=1e-8, atol=1e-8)
    ts.setMaxStepRejections(50)
    with options.inserted_options():
        ts.setOptionsPrefix(options.options_prefix)
        ts.setFromOptions()
        database = PETSc.Options(options.options_prefix)
        fused = database.getBool("ts_rk_fused", True) and is_rk and not chosen.keys() & _UNFUSED
        unused = [name for name in given if not database.used(name) and "view" not in name]
    if unused:
        raise ValueError(
            f"PETSc's {chosen['ts_type']} stepper has no use for the solver_parameters "
            f"{', '.join(map(repr, unused))}. Choose from {', '.join(_CHOICES)}, ts_dt, ts_rtol, "
            "ts_atol, ts_max_steps, ts_monitor, or others that running with -help lists."
        )
    # The stepper itself lands on the times that it must, and deals with a failed step.
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    ts.setMaxTime(1e300)
    ts.setErrorIfStepFails(False)
    return Method(options, adapt != "none", fused, bool(step_options))
