"""The choice of an engine, and of where it runs."""

import functools
import os
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.model import Model
from jaxeco._engines.choice import ChoosingEngine
from jaxeco._engines.contract import Engine
from jaxeco._engines.fused.loops import most_operations
from jaxeco._engines.fused.program import MOST_WRITTEN_OUT
from jaxeco._engines.llvm.engine import FusedEngine
from jaxeco._engines.xla import devices
from jaxeco._engines.xla.engine import DiffraxEngine, FusedXlaEngine
from jaxeco._symbolic import graph
from jaxeco._symbolic.products import written_size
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
        chosen = _in_xla(engine, on, precision, obstacle or _xla_obstacle(model))
    elif precision == "float64":
        chosen = _in_llvm(model, engine, obstacle)
    elif cards:
        chosen = _in_xla(engine, on, precision, obstacle or _xla_obstacle(model))
    else:
        chosen = _in_xla(engine, on, precision, obstacle or "on a CPU it runs in float64 only")
    if not cards:
        return chosen
    obstacle = obstacle or _xla_obstacle(model)
    on_cards = _in_xla(
        "auto" if obstacle and engine == "fused" else engine, cards, precision, obstacle
    )
    return ChoosingEngine(chosen, on_cards, size)


def on_the_cpu(model: Model, engine: str = "auto") -> Engine:
    """The engine for side work that is small, or must be in float64, wherever the job runs."""
    return _in_llvm(model, engine, None if engine == "diffrax" else _model_obstacle(model))


def _in_llvm(model: Model, engine: str, obstacle: str | None) -> Engine:
    in_xla = functools.partial(_in_xla, engine, cpu := devices.find_devices("cpu"), "float64")
    if obstacle or engine == "diffrax":
        return in_xla(obstacle)
    return FusedEngine(DiffraxEngine(cpu, "float64"), in_xla, len(model.states))


def _in_xla(
    engine: str, on: tuple[Any, ...], precision: str, obstacle: str | None
) -> DiffraxEngine:
    if engine == "diffrax":
        return DiffraxEngine(on, precision)
    if obstacle is None:
        return FusedXlaEngine(on, precision)
    if engine == "fused":
        raise InputError(
            f'The fused engine cannot run this: {obstacle}. Use engine="auto" or "diffrax".'
        )
    return DiffraxEngine(on, precision, f"not fused: {obstacle}")


def _model_obstacle(model: Model) -> str | None:
    structure = analyse(model._equations)
    if structure.obstacle:
        return f"{model.name} {structure.obstacle}"
    if len(graph.in_order(structure.rates)) > (most := most_operations(model._equations)):
        return f"{model.name} has more than {most:,} scalar operations"
    return None


def _xla_obstacle(model: Model) -> str | None:
    """XLA is given no loops, so products are written out."""
    if written_size(graph.in_order(analyse(model._equations).rates)) > MOST_WRITTEN_OUT:
        return f"{model.name} has more than {MOST_WRITTEN_OUT:,} scalar operations"
    return None
