"""The choice of an engine, and of where it runs."""

import os
from typing import Any

from jaxeco._core import checks
from jaxeco._core.model import Model
from jaxeco._engines.choice import ChoosingEngine
from jaxeco._engines.contract import Engine
from jaxeco._engines.fused.engine import FusedEngine
from jaxeco._engines.fused.loops import MAX_KERNEL_OPERATIONS
from jaxeco._engines.xla import devices
from jaxeco._engines.xla.engine import DiffraxEngine, FusedXlaEngine
from jaxeco._symbolic import graph
from jaxeco._symbolic.structure import analyse

__all__ = ["Engine", "choose_engine", "on_the_cpu"]


# "xla" runs the fused engine's programs for a card on a CPU too.
_TARGET = "JAXECO_FUSED_TARGET"


def choose_engine(
    model: Model,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    *,
    obstacle: str | None = None,
    size: int = 1,
) -> Engine:
    """The fused engine where it can run, and else diffrax, for a job of about `size` members.

    `obstacle` is a caller's own reason against the fused engine.
    """
    checks.one_of("engine", engine, ("auto", "fused", "diffrax"))
    checks.one_of("precision", precision, ("float64", "float32"))
    target = checks.one_of(_TARGET, os.environ.get(_TARGET) or "llvm", ("llvm", "xla"))
    on = devices.find_devices("cpu" if device == "auto" else device)
    obstacle = None if engine == "diffrax" else obstacle or _model_obstacle(model)
    cards = devices.accelerators() if device == "auto" else ()
    if on[0].platform != "cpu" or target == "xla":
        chosen = _in_xla(engine, on, precision, obstacle)
    elif precision == "float64":
        chosen = _in_llvm(engine, obstacle)
    elif cards:
        chosen = _in_xla(engine, on, precision, obstacle)
    else:
        chosen = _in_xla(engine, on, precision, obstacle or "on a CPU it runs in float64 only")
    if not cards:
        return chosen
    return ChoosingEngine(chosen, _in_xla(engine, cards, precision, obstacle), size)


def on_the_cpu(model: Model, engine: str = "auto") -> Engine:
    """The engine for side work that is small, or must be in float64, wherever the job runs."""
    return _in_llvm(engine, None if engine == "diffrax" else _model_obstacle(model))


def _in_llvm(engine: str, obstacle: str | None) -> Engine:
    general = _in_xla(
        "diffrax" if not obstacle else engine, devices.find_devices("cpu"), "float64", obstacle
    )
    return general if obstacle or engine == "diffrax" else FusedEngine(lambda: general)


def _in_xla(
    engine: str, on: tuple[Any, ...], precision: str, obstacle: str | None
) -> DiffraxEngine:
    if engine == "diffrax":
        return DiffraxEngine(on, precision)
    if obstacle is None:
        return FusedXlaEngine(on, precision)
    if engine == "fused":
        raise ValueError(
            f'The fused engine cannot run this: {obstacle}. Use engine="auto" or "diffrax".'
        )
    return DiffraxEngine(on, precision, f"not fused: {obstacle}")


def _model_obstacle(model: Model) -> str | None:
    structure = analyse(model._equations)
    if structure.obstacle:
        return f"{model.name} {structure.obstacle}"
    if len(graph.in_order(structure.rates)) > MAX_KERNEL_OPERATIONS:
        return f"{model.name} has more than {MAX_KERNEL_OPERATIONS:,} scalar operations"
    return None
