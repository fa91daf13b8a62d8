"""Print the public names, arguments, commands and flags of the jaxeco that Python imports.

    PYTHONPATH=<a release>/src python scripts/public_surface.py > tests/public_surface.json

tests/test_public_surface.py holds later versions to that record. Renew it at each release.
"""

import dataclasses
import enum
import inspect
import json

import jaxeco
from jaxeco._cli.commands import app

# Python's syntax makes these public.
OPERATORS = {"__init__", "__call__", "__len__", "__mul__", "__iter__", "__getitem__"}
# Their arguments are internal: `jaxeco.model`, `jaxeco.grid` and the like make these objects.
INTERNAL = {"jaxeco.Model.__init__", "jaxeco.Ensemble.__init__"}


def surface():
    return {"python": dict(described("jaxeco", jaxeco)), "commands": dict(commands("jaxeco", app))}


def described(name, thing):
    """Each name, with a function's arguments, a code's number, or else None."""
    if name in INTERNAL:
        return
    if inspect.ismodule(thing):
        yield name, None
        for member in sorted(thing.__all__):
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield name, None
        for member, value in sorted(members(thing).items()):
            if not member.startswith("_") or member in OPERATORS:
                yield from described(f"{name}.{member}", value)
    elif isinstance(thing, enum.Enum):
        yield name, thing.value  # Saved results hold these numbers.
    else:
        yield name, arguments(thing) if inspect.isroutine(thing) else None


def members(cls):
    """Those that jaxeco defines, not those of `int` or `Exception`."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxeco")]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {name: getattr(cls, name, None) for base in own for name in vars(base)}
    return dict.fromkeys(field.name for field in fields) | found | getattr(cls, "__members__", {})


def arguments(function):
    """As in `(a, /, b=0, *, c=0)`, with 0 for any default."""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0)
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def commands(name, command):
    """Each command, with its flags, their choices, and its positional arguments by number."""
    accepts, requires = [], []
    if command.default_command:
        for argument in command.assemble_argument_collection(
            default_parameter=app.default_parameter
        ):
            if argument.parse and not argument.children:
                forms = [form for form in argument.names if form.startswith("-")]
                if argument.index is not None:
                    forms.insert(0, f"{argument.index}:{argument.field_info.name}")
                choices = argument.get_choices() or ()
                accepts += [*forms, *(f"{forms[0]}={choice}" for choice in choices)]
                requires += forms[:1] * argument.required
    accepts += [word for word in command if word.startswith("-")]
    yield name, {"accepts": " ".join(accepts), "requires": " ".join(requires)}
    for word in command:
        if not word.startswith("-"):
            yield from commands(f"{name} {word}", command[word])


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
