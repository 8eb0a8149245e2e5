"""The setup of a PETSc TS from `solver_parameters` and the command line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from sbp_firedrake.errors import require_choice, require_number
from sbp_firedrake.parallel import require_agreement, warn
from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.newton.options import (
    NEWTON_FAMILIES,
    linear_defaults,
    refuse_replacements,
)
from sbp_firedrake.solvers.stepping.tableaux import METHODS, ssp_coefficient

TOLERANCE = 1e-8
# An implicit scheme is chosen for its long steps, which the explicit tolerance would forbid.
_IMPLICIT_TOLERANCE = 1e-5
# This leaves a margin for wave speeds that grow within a step.
_CFL = 0.9

_WITH_ERROR_ESTIMATE = (
    *("rdpk35", "rdpk49", "ssp43"),
    *("3bs", "2a", "5f", "5dp", "5bs", "6vr", "7vr", "8vr"),
)
_IMPLICIT = ("beuler", "cn", "bdf", "dirk")
_CHOICES = {
    "ts_type": ("rk", "ssp", "euler", "glee", *_IMPLICIT),
    "ts_bdf_order": ("1", "2", "3", "4", "5", "6"),
    "ts_dirk_type": (
        *("s212", "es122sal", "es213sal", "es324sal", "es325sal", "657a", "es648sa", "658a"),
        *("s659a", "7510sal", "es7510sa", "759a", "s7511sal", "8614a", "8616sal", "es8516sal"),
    ),
    "ts_rk_type": (*_WITH_ERROR_ESTIMATE, "ck45", "1fe", "2b", "3", "4"),
    "ts_ssp_type": ("rks2", "rks3", "rk104"),
    "ts_glee_type": ("23", "24", "25i", "35", "exrk2a", "rk32g1", "rk285ex", "be1"),
    "ts_adapt_type": ("dsp", "basic", "none", "glee"),
}
_GLEE_FLAWS = {
    "25i": "is of first order for very short steps, since its coefficients give b·c = 0.500014 and "
    "not 1/2. Use 23 or 24.",
    "be1": "is implicit, with a dense Jacobian by differences, and cannot retry a step with a "
    "non-physical stage. Use ts_type beuler.",
}
# Most scripts use these old names, which PETSc now warns about.
_RENAMED = {
    "ts_dt": "ts_time_step",
    "ts_max_reject": "ts_max_step_rejections",
    "ts_final_time": "ts_max_time",
    "ts_ssp_nstages": "ts_ssp_num_stages",
}
_VIEWS = ("ts_view", "ts_view_pre", "ts_view_solution")
# PETSc reads others too, which only TSSolve or a Jacobian would act on.
_HONOURED = (
    *_CHOICES,
    *_RENAMED.values(),
    *_VIEWS,
    *("ts_rk_fused", "ts_cfl", "ts_rtol", "ts_atol", "ts_max_steps"),
    *("ts_run_steps", "ts_init_time", "ts_exact_final_time", "ts_error_if_step_fails"),
    *("ts_max_snes_failures", "ts_bdf_initial_guess_extrapolate"),
)
_HONOURED_FAMILIES = ("ts_adapt_", "ts_monitor")
_FOR_FIXED_STEPS_TOO = (
    "ts_adapt_type",
    "ts_adapt_monitor",
    "ts_adapt_dt_max",
    "ts_adapt_scale_solve_failed",
)
# Only TSRK's own stages honour these.
_UNFUSED = ("ts_adapt_wnormtype", "ts_adapt_max_ignore")


class StepperOptions(NamedTuple):
    """These are the stepper's options, after validation and with the defaults applied.

    Attributes
    ----------
    manager
        The owner of the options in PETSc's database.
    given
        The options of the script and of the command line, by their current PETSc names.
    tolerance
        The default relative and absolute tolerance.
    fused
        True if `RungeKutta` computes the stages in place of TSRK.
    bdf_order
        The order of BDF, or 0 for any other method.
    ssp_coefficient
        The ratio of a step to the forward Euler steps of which it is a convex combination, or 1 if
        the method is not strong-stability preserving (SSP).
    cfl
        The fraction of the stable step that is taken, or None if the steps are adaptive or fixed.
    preserves_positivity
        True if `cfl` is instead a fraction of shock capturing's positivity-preserving step.
    """

    manager: OptionsManager
    given: Mapping[str, Any]
    tolerance: float
    implicit: bool
    adaptive: bool
    fused: bool
    lands_on_end: bool
    raises_on_failure: bool
    bdf_order: int
    ssp_coefficient: float
    cfl: float | None
    preserves_positivity: bool

    def number(self, name: str, default: float) -> float:
        return float(self.given.get(name, default))


def _gather(parameters: Mapping[str, Any], prefix: str | None) -> OptionsManager:
    """Merge the script's and the command line's options, so that the latter win by either name."""
    renamed = {_RENAMED.get(name, name): value for name, value in parameters.items()}
    options = OptionsManager(renamed, prefix, default_prefix="sbp_firedrake_ts")
    database = PETSc.Options(options.options_prefix)
    for old, new in _RENAMED.items():
        if old in options.parameters:
            database[new] = options.parameters[new] = options.parameters.pop(old)
            options.to_delete.discard(new)
            del database[old]
    return options


def _default_rk_type(given: Mapping[str, Any], captures_shocks: bool) -> str:
    if captures_shocks:
        return "ssp43"
    # rdpk35 gains by its longer steps alone, and would only add stages to fixed ones.
    is_fixed = "ts_time_step" in given and given.get("ts_adapt_type") == "none"
    return "3bs" if is_fixed else "rdpk35"


def _adaptor(given: Mapping[str, Any], defaults: dict[str, str], captures_shocks: bool) -> str:
    chosen = defaults | {name: str(value) for name, value in given.items()}
    if "ts_glee_type" in chosen:  # PETSc takes it in either case.
        chosen["ts_glee_type"] = chosen["ts_glee_type"].lower()
    for name in _CHOICES.keys() & chosen.keys():
        require_choice(name, chosen[name], _CHOICES[name])
    if chosen["ts_type"] == "glee":
        return chosen.get(
            "ts_adapt_type", "glee" if given.keys() & {"ts_rtol", "ts_atol"} else "none"
        )
    if chosen["ts_type"] in _IMPLICIT:
        default = "basic" if chosen["ts_type"] in ("bdf", "dirk") else "none"
        adaptor = chosen.get("ts_adapt_type", default)
        return require_choice("ts_adapt_type", adaptor, ("basic", "dsp", "none"))
    estimates_error = chosen["ts_type"] == "rk" and chosen["ts_rk_type"] in _WITH_ERROR_ESTIMATE
    uses_cfl = "ts_cfl" in given or (captures_shocks and chosen["ts_rk_type"] == "ssp43")
    default = "dsp" if estimates_error and not uses_cfl else "none"
    adaptor = chosen.get("ts_adapt_type", default)
    if adaptor != "none" and not estimates_error:
        raise ValueError(
            f"ts_adapt_type {adaptor!r} needs an error estimate. "
            f"Choose ts_type 'rk' with a ts_rk_type from {', '.join(_WITH_ERROR_ESTIMATE)}."
        )
    return adaptor


def _refuse(names: list[str], reason: str) -> None:
    if names:
        raise ValueError(
            f"{reason} {', '.join(map(repr, names))}. Choose from {', '.join(_CHOICES)}, ts_dt, "
            "ts_cfl, ts_rtol, ts_atol, ts_max_steps, ts_max_time, ts_monitor, ts_view, or the "
            "others in the manual. "
            "For things to be done during a run, use the outputs of solve."
        )


def _refuse_with_local_steps(given: Mapping[str, Any]) -> None:
    for name in (*_CHOICES, "ts_time_step", "ts_rk_fused", *_UNFUSED):
        if name in given and (name, given[name]) != ("ts_adapt_type", "none"):
            raise ValueError(
                f"local_steps cannot go with the option {name}, since they have their own method "
                "and step sizes. To shorten them, use ts_cfl or ts_adapt_dt_max."
            )


def _check_numbers(given: Mapping[str, Any]) -> None:
    positive = {"ts_time_step", "ts_cfl", "ts_adapt_dt_max", "ts_adapt_scale_solve_failed"}
    for name in given.keys() & positive:
        try:
            number = float(given[name])
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, not {given[name]!r}.") from None
        require_number(name, min(number, 1e300), above=0)
    if float(given.get("ts_adapt_scale_solve_failed", 0.25)) >= 1:
        raise ValueError("ts_adapt_scale_solve_failed must be less than 1.")


def _cfl(given: Mapping[str, Any], adaptor: str, implicit: bool) -> float | None:
    others = {
        f"the implicit ts_type {given.get('ts_type')}": implicit,
        "ts_dt": "ts_time_step" in given,
        f"ts_adapt_type {adaptor}": adaptor != "none",
    }
    if not (conflicts := [name for name, is_given in others.items() if is_given]):
        return require_number("ts_cfl", float(given.get("ts_cfl", _CFL)))
    if "ts_cfl" in given:
        raise ValueError(
            f"ts_cfl sets the size of explicit steps, so cannot go with {conflicts[0]}."
        )
    return None


def ssp_choice(given: Mapping[str, Any]) -> tuple[str, int]:
    """Return the name of TSSSP's method and its number of stages."""
    name = str(given.get("ts_ssp_type", "rks2"))
    return name, int(given.get("ts_ssp_num_stages", 9 if name == "rks3" else 5))


def _controller(given: Mapping[str, Any], rk_type: str, adaptor: str) -> dict[str, str]:
    """Return the options of the method's own PID controller, unless the user has chosen one."""
    is_chosen = any(name.startswith("ts_adapt_dsp_") for name in given)
    if is_chosen or adaptor != "dsp" or rk_type not in METHODS:
        return {}
    return {"ts_adapt_dsp_kbeta": ",".join(map(str, METHODS[rk_type].controller))}


def _ssp_coefficient(ts: PETSc.TS, given: Mapping[str, Any]) -> float:
    if ts.getType() == "ssp":
        return ssp_coefficient(*ssp_choice(given))
    return 2 if ts.getType() == "rk" and ts.getRKType() == "ssp43" else 1


def configure(
    ts: PETSc.TS,
    system: System,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
    has_local_steps: bool,
) -> StepperOptions:
    """Apply the options to `ts`, and refuse or warn of those that would have no effect."""
    comm, captures_shocks = system.comm, system.captures_shocks
    in_script = flatten_parameters(dict(parameters or {}))
    options = _gather(in_script, prefix)
    implicit = options.parameters.get("ts_type") in _IMPLICIT
    families = NEWTON_FAMILIES if implicit else ()
    given = {
        name: value
        for name, value in options.parameters.items()
        if name.startswith(("ts_", *families)) or name in in_script
    }
    require_agreement(comm, "the solver_parameters", repr(sorted(given.items())))
    _refuse(
        [
            name
            for name in given
            if name not in _HONOURED and not name.startswith(_HONOURED_FAMILIES + families)
        ],
        "TimeStepper cannot act on the options",
    )
    _check_numbers(given)
    defaults: dict[str, Any] = {
        "ts_type": "rk",
        "ts_rk_type": _default_rk_type(given, captures_shocks),
    }
    if has_local_steps:
        _refuse_with_local_steps(given)
    adaptor = "none" if has_local_steps else _adaptor(given, defaults, captures_shocks)
    cfl = _cfl(given, adaptor, implicit)
    from_command_line = given.keys() - options.to_delete
    if given.get("ts_type") == "glee" and adaptor in ("basic", "dsp"):
        warn(comm, f"ts_adapt_type {adaptor} cannot read GLEE's error, so glee is used instead.")
        options.parameters["ts_adapt_type"] = adaptor = "glee"
    glee_type = str(given.get("ts_glee_type")).lower()
    if given.get("ts_type") == "glee" and glee_type in _GLEE_FLAWS:
        warn(comm, f"PETSc's ts_glee_type {given['ts_glee_type']} {_GLEE_FLAWS[glee_type]}")
    if implicit:
        refuse_replacements(given)
        # A quasi-Newton update may vanish far from the solution.
        stol = 0 if given.get("snes_type") == "qn" else 1e-10
        newton = {"snes_max_it": 25, "snes_stol": stol, "ksp_rtol": 1e-5}
        defaults = newton | linear_defaults(system, given)
    elif given.get("ts_type", "rk") == "rk":
        defaults |= _controller(given, str((defaults | given)["ts_rk_type"]), adaptor)
    for name, value in (defaults | {"ts_adapt_type": adaptor}).items():
        options.set_default_parameter(name, value)

    tolerance = _IMPLICIT_TOLERANCE if implicit else TOLERANCE
    ts.setTolerances(rtol=tolerance, atol=tolerance)
    ts.setMaxStepRejections(50)
    ts.setMaxTime(1e300)
    with options.inserted_options():
        ts.setOptionsPrefix(options.options_prefix)
        ts.setFromOptions()
        database = PETSc.Options(options.options_prefix)
        fused = ts.getType() == "rk" and database.getBool("ts_rk_fused", True)
        raises = database.getBool("ts_error_if_step_fails", True)
        unused = [name for name in given if not database.used(name) and name not in _VIEWS]
        unused = [name for name in unused if not name.startswith((*families, "ts_cfl"))]
    # A script's options for one scheme give way to another scheme on the command line.
    if not from_command_line & _CHOICES.keys():
        unused_in_script = [name for name in unused if name not in from_command_line]
        _refuse(
            [x for x in unused_in_script if x != "ts_rk_fused"],
            f"PETSc's {ts.getType()} stepper has no use for the solver_parameters",
        )
    if adaptor == "none":
        tolerances = [x for x in given if x.startswith(("ts_adapt_", "ts_rtol", "ts_atol"))]
        unused += [name for name in tolerances if name not in _FOR_FIXED_STEPS_TOO]
    elif "ts_adapt_time_step_increase_delay" in given:
        unused.append("ts_adapt_time_step_increase_delay")
    if unused:
        warn(
            comm,
            f"The options {', '.join(dict.fromkeys(unused))} have no effect with ts_type "
            f"{ts.getType()} and ts_adapt_type {adaptor}.",
        )

    # The stepper itself lands on the times that it must, and deals with a failed step.
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    ts.setErrorIfStepFails(False)
    return StepperOptions(
        options,
        given,
        tolerance=tolerance,
        implicit=implicit,
        adaptive=adaptor != "none",
        fused=fused and adaptor != "glee" and not given.keys() & _UNFUSED,
        lands_on_end=str(given.get("ts_exact_final_time")).lower() != "stepover",
        raises_on_failure=raises,
        bdf_order=int(given.get("ts_bdf_order", 2)) if ts.getType() == "bdf" else 0,
        ssp_coefficient=_ssp_coefficient(ts, given),
        cfl=cfl,
        preserves_positivity=captures_shocks and cfl is not None,
    )


def require_relaxable(ts: PETSc.TS, options: StepperOptions) -> None:
    kind = ts.getType()
    if kind not in ("rk", "ssp") or (kind == "rk" and ts.getRKType() == "1fe"):
        name = "ts_rk_type 1fe" if kind == "rk" else f"ts_type {kind}"
        raise ValueError(
            f"relaxation cannot go with {name}. It needs ts_type rk or ssp, of order 2 or more."
        )
    if kind == "rk" and not options.fused:
        name = next((each for each in _UNFUSED if each in options.given), "ts_rk_fused off")
        raise ValueError(f"relaxation cannot go with {name}, which takes TSRK's own stages.")
