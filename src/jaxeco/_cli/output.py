"""Where a subcommand's result goes: the terminal, a stored file and a picture."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from jaxeco._cli.arrays import with_arrays
from jaxeco._cli.terminal import Json, print_json, print_line
from jaxeco._core.layout import Layout
from jaxeco._files.drafts import replacing
from jaxeco._files.files import writable, writable_result

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco._core.model import Model

PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


@Parameter(name="*", group=Group("Output", sort_key=3))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    output: Annotated[
        Path | None,
        Parameter(alias="-o", metavar="FILE", help="Save the whole result: .zarr, .nc or .csv."),
    ] = None
    plot: Annotated[
        Path | None, Parameter(metavar="FILE", help="Draw the result: .png, .pdf or .svg.")
    ] = None
    json: Json = False

    def check(self) -> None:
        """Refuse a path that cannot be written. Call this before any work."""
        if self.plot is not None:
            writable(self.plot, PICTURES)
        if self.output is not None and writable_result(self.output).exists():
            from jaxeco._files.stores.store import check_destination

            check_destination(self.output)

    def deliver(
        self,
        result: "xr.Dataset",
        summary: Mapping[str, Any],
        show: Callable[[], None],
        **plot_options: Any,
    ) -> None:
        """Print `summary` as JSON or else call `show`; then save and draw, as the options ask.

        The JSON starts with the result's analysis, model, engine and device.
        """
        try:
            if self.json:
                keys = ("analysis", "model", "engine", "device")
                print_json(
                    {k: result.attrs[k] for k in keys if k in result.attrs}
                    | _in_arrays(result, summary)
                )
            else:
                show()
        finally:
            # A reader that closes the pipe early must not cost the user the files.
            self._write(result, plot_options)

    def _write(self, result: "xr.Dataset", plot_options: dict[str, Any]) -> None:
        from jaxeco._core.clashes import handed_over

        if self.output is not None:
            from jaxeco._files.stores.store import save

            save(handed_over(result), self.output)
            print_line(f"Saved {self.output}", error=True)
        if self.plot is not None:
            from jaxeco._plots.plot import plot

            figure = plot(result, **plot_options)
            with replacing(self.plot.expanduser()) as draft:
                figure.savefig(draft.path, format=self.plot.suffix[1:].lower())
            print_line(f"Drew {self.plot}", error=True)


def _in_arrays(result: "xr.Dataset", summary: Mapping[str, Any]) -> dict[str, Any]:
    layout = Layout.of_result(result)
    return (
        {"layout": layout.describe(), **with_arrays(layout, summary)} if layout else dict(summary)
    )


def for_tables(
    result: "xr.Dataset", model: "Model"
) -> tuple["xr.Dataset", "Model", dict[str, str]]:
    """The result with its own variables under their usual names; the model and its aliases to match."""
    from jaxeco._core.clashes import aliases_of, as_computed

    aliases = aliases_of(result)
    for name, alias in aliases.items():
        print_line(
            f"{alias} below is the model's {name}, a name that the result has too.", error=True
        )
    return as_computed(result), model.with_names(aliases) if aliases else model, aliases


def print_heading(result: "xr.Dataset", what: str) -> None:
    """Then which engine ran, and why if it was not the fused one."""
    attrs = result.attrs
    why = "; ".join(attrs[k] for k in attrs if k.startswith(("engine_", "device_")) and attrs[k])
    why = f" ({why})" * bool(why)
    print_line(f"{attrs['model']}: {what}")
    print_line(f"The {attrs['engine']} engine ran on the {str(attrs['device']).upper()}{why}.")
