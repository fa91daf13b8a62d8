"""The choice between the two engines."""

from jaxeco._core import checks
from jaxeco._core.model import Model
from jaxeco._engines.contract import Engine
from jaxeco._engines.fused.engine import MAX_KERNEL_OPERATIONS, FusedEngine
from jaxeco._engines.xla.devices import find_devices
from jaxeco._engines.xla.engine import DiffraxEngine
from jaxeco._symbolic import graph
from jaxeco._symbolic.structure import analyse

__all__ = ["Engine", "choose_engine"]


def choose_engine(
    model: Model,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    *,
    obstacle: str | None = None,
) -> Engine:
    """The fused engine where it can run, and else diffrax. `obstacle` is a caller's own reason."""
    checks.one_of("engine", engine, ("auto", "fused", "diffrax"))
    checks.one_of("precision", precision, ("float64", "float32"))
    devices = find_devices("cpu" if engine == "fused" and device == "auto" else device)
    if engine == "diffrax":
        return DiffraxEngine(devices, precision)
    if devices[0].platform != "cpu":
        obstacle = "it runs on a CPU only"
    elif precision != "float64":
        obstacle = "it runs in float64 only"
    obstacle = obstacle or _model_obstacle(model)
    if obstacle is None:
        return FusedEngine(lambda: DiffraxEngine(devices, precision))
    if engine == "fused":
        raise ValueError(
            f'The fused engine cannot run this: {obstacle}. Use engine="auto" or "diffrax".'
        )
    return DiffraxEngine(devices, precision, f"not fused: {obstacle}")


def _model_obstacle(model: Model) -> str | None:
    structure = analyse(model._equations)
    if structure.obstacle:
        return f"{model.name} {structure.obstacle}"
    if len(graph.in_order(structure.rates)) > MAX_KERNEL_OPERATIONS:
        return f"{model.name} has more than {MAX_KERNEL_OPERATIONS:,} scalar operations"
    return None
