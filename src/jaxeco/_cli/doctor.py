"""`jaxeco doctor`."""

from typing import Annotated, Literal

from cyclopts import Parameter

from jaxeco._cli.terminal import Json, print_json, print_line, print_table, progress_bar
from jaxeco._core.machine import readable_bytes


def doctor(
    *,
    device: Annotated[
        str, Parameter(help="auto, cpu, or gpu, which also times the card beside the CPU.")
    ] = "auto",
    precision: Annotated[
        Literal["float64", "float32"], Parameter(help="The precision to check the device in.")
    ] = "float64",
    json: Json = False,
) -> int:
    """Check the installation, and say what will run where. The exit code is 1 if a check fails."""

    from jaxeco._trajectories import diagnosis

    setup = diagnosis.setup(device, precision)
    with progress_bar("Checking"):
        checks = diagnosis.self_checks(device, precision)
        times = diagnosis.timings(precision) if device == "gpu" else []
    if json:
        print_json(setup | {"checks": checks, "timings": times})
    else:
        has_x64 = "on" if setup["jax_float64"] else "off, by JAX_ENABLE_X64"
        rows = {
            "versions": ", ".join(
                f"{name} {version}" for name, version in setup["versions"].items()
            ),
            "devices": ", ".join(setup["devices"]),
            "processor": f"{setup['processor']}, {setup['cores']} usable cores",
            "free memory": readable_bytes(setup["free_memory"]),
            "vector width": f"{setup['vector_width']} float64 values",
            "precision": f"{setup['precision']} (JAX's float64 is {has_x64})",
            "engine": f"{setup['engine']} on the {setup['device'].upper()}",
        }
        print_table(["item", "found"], rows.items())
        print_line()
        for check in checks:
            verdict = "passed" if check["passed"] else "FAILED"
            print_line(f"{verdict}: {check['check']}, to {check['error']:.0e}")
    if times and not json:
        print_line()
        header = ["members", "CPU, first call", "CPU", "GPU, first call", "GPU", "times as fast"]
        print_table(header, [list(row.values()) for row in times], title="Seconds", digits=3)
    return int(not all(check["passed"] for check in checks))
