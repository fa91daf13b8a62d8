"""The two ways of reading an expression: as in mathematics, for TOML files, and as XPPAUT does."""

import unicodedata

from jaxeco._files.equations.tree import Dialect

COMPARISONS = {"<": "lt", ">": "gt", "<=": "le", ">=": "ge", "==": "eq", "!=": "ne"}

_OPERATORS = COMPARISONS | {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_OPERATORS |= {"&": "and", "|": "or"}

_FUNCTIONS = {"-": "neg", "not": "not", "if": "if", "ln": "log"} | {
    name: name
    for name in (
        *("exp", "log", "log10", "sqrt", "abs", "sign", "min", "max", "mod", "heav", "ceil"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
        *("erf", "erfc", "lgamma"),
    )
}

MATHEMATICS = Dialect(
    ranks={"|": 1, "&": 2}
    | dict.fromkeys(COMPARISONS, 4)
    | {"+": 5, "-": 5, "*": 6, "/": 6, "@": 6, "^": 8},
    sign_rank=7,
    not_rank=3,
    operators=_OPERATORS | {"@": "matmul"},
    functions=_FUNCTIONS
    | {name: name for name in ("floor", "log2", "log1p", "expm1", "pow", "asinh", "acosh", "atanh")}
    | {name: name for name in ("sum", "mean", "rowsum", "transpose", "at", "roll", "shift")}
    | {"where": "if", "ifelse": "if", "heaviside": "heav"}
    | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    # The micro sign of keyboards and the Greek letter look the same.
    key=lambda name: unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc"),
)

XPP = Dialect(
    ranks={"+": 1, "-": 1, "|": 1, "*": 2, "/": 2, "&": 2, "^": 3} | dict.fromkeys(COMPARISONS, 3),
    sign_rank=2,
    not_rank=2,
    operators=_OPERATORS | {"/": "xpp_div"},
    functions=_FUNCTIONS | {"flr": "floor", "mod": "xpp_mod"},
    key=str.lower,
    is_xpp=True,
    unsupported=dict.fromkeys(("delay", "del_shft"), "delays")
    | dict.fromkeys(("ran", "normal", "poisson"), "noise and random numbers")
    | dict.fromkeys(("besselj", "bessely", "besseli", "besselis"), "Bessel functions")
    | {"wiener": "random numbers outside the rates"}
    | {"hom_bcs": "boundary conditions", "ishift": "computed addresses", "set": "assignments"},
)
