"""The subcommands of `jaxeco`, and how their mistakes are told."""

import os
import sys
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from jaxeco import __version__
from jaxeco._cli.terminal import printable
from jaxeco._core import InputError, checks

FAILED, BAD_INPUT = 1, 2

# Each is `jaxeco._cli.<name>.<name>`, imported only when it is run.
COMMANDS = {
    "simulate": "Run a model from one start or many.",
    "equilibria": "Find the equilibria and their stability.",
    "formulas": "Derive equilibria, thresholds and stability as formulas.",
    "thresholds": "Give a reproduction number or an invasion rate, with seasons too.",
    "basins": "Find the attractors, and which starts lead to each.",
    "manifolds": "Follow the manifolds of saddles, and draw the phase portrait.",
    "scan": "Find the attractors at each of many parameter values.",
    "lyapunov": "Give the largest Lyapunov exponents of each run.",
    "section": "Give a Poincaré section or a return map of each run.",
    "tipping": "Find the smallest shock that tips each attractor.",
    "hopf": "Find the Hopf points, where oscillations begin.",
    "branches": "Follow equilibria and cycles as parameters change.",
    "fit": "Fit parameters to data, with intervals.",
    "forecast": "Forecast from a saved fit, and compare scenarios.",
    "optimise": "Find the best date, effort or dose.",
    "sensitivity": "Say which parameters a saved result depends on.",
    "report": "Write one HTML page with every analysis of a model.",
    "batch": "Run a large study in chunks, here or on a cluster.",
    "convert": "Write an SBML or XPP model as a TOML file, to read and edit.",
    "models": "List the built-in models and their presets.",
    "doctor": "Check the installation, and say what will run where.",
}

app = App(
    name="jaxeco",
    help="Ensembles, equilibria, basins and bifurcations of ecological ODE models.",
    help_epilogue="MODEL is a name from `jaxeco models`, file.py:name, file.toml, file.xml or file.ode.",
    version=__version__,
    # The list of commands has no markup, and is spared importing its parser.
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)
for _place, (_name, _help) in enumerate(COMMANDS.items()):
    # `batch` is an App, with settings of its own.
    _own: Any = {} if _name == "batch" else {"help_format": "markdown"}
    app.command(f"jaxeco._cli.{_name}:{_name}", name=_name, help=_help, sort_key=_place, **_own)


def run(arguments: Sequence[str]) -> int:
    try:
        if arguments and not arguments[0].startswith("-"):
            # Cyclopts would import every subcommand to word this message.
            checks.one_of("command", arguments[0], COMMANDS)
        code = app(
            list(arguments), print_error=False, exit_on_error=False, result_action="return_value"
        )
    except BrokenPipeError:
        raise
    except CycloptsError as error:
        error.verbose = False
        command = " ".join(("jaxeco", *(error.command_chain or ())))
        _say("error", f"{error} See `{command} --help`.")
        return BAD_INPUT
    except (InputError, OSError) as error:
        # Any other error is a fault of jaxeco's, and keeps its traceback.
        if os.environ.get("JAXECO_DEBUG"):
            raise
        _say("error", error)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    return code if isinstance(code, int) else 0


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"jaxeco: {kind}: {printable(message)}", file=sys.stderr)
