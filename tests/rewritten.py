"""Random models of a disease in prey, each of which can be written in many ways that mean the same."""

import dataclasses
import re

import numpy as np
import sbml_files as sbml

import jaxeco as je
from jaxeco._cli.main import main

SPELLINGS = "reordered", "units", "factored", "one fraction", "cancelling", "numbers"
FORMATS = "flows", "toml", "xpp", "sbml", "converted"


def reactions_of(rng):
    """The factors of each one's rate, any divisor, what it uses and what it makes; and the infected."""
    is_latent, has_relapse, is_frequency, is_crowded, is_born = rng.random(5) < 0.5
    cases = {"I": 1, "E": 1} if is_latent else {"I": 2}
    found = [
        (["r", "S"], None, {"S": 1}, {"S": 2}),
        (["r", "S", "S"], "K", {"S": 1}, {}),
        (["b", "S", "I"], "(1 + S + I)" if is_frequency else None, {"S": 1, "I": 1}, cases),
        (["m", "I"], None, {"I": 1}, {}),
        (["a", "S", "P"], "(h + S)", {"S": 1, "P": 1}, {"P": 2}),
        (["q", "I", "P"], None, {"I": 1, "P": 1}, {"P": 1}),
        (["d", "P"], None, {"P": 1}, {}),
        (["g", "I"], None, {"I": 1}, {"E" if is_latent and has_relapse else "S": 1}),
    ]  # fmt: skip
    found += [(["o", "E"], None, {"E": 1}, {"I": 1})] * bool(is_latent)
    found += [(["c", "P", "P"], None, {"P": 1}, {})] * bool(is_crowded)
    found += [(["v", "I"], None, {"I": 1}, {"I": 1, "E": 1})] * bool(is_born and is_latent)
    return found, ["E", "I"] if is_latent else ["I"]


@dataclasses.dataclass
class Rewritten:
    """`unit` is each state in the original's units, and `pace` the time."""

    model: je.Model
    infected: list
    unit: dict
    pace: float


USUAL = {"r": 1, "K": 2, "b": 2, "m": 0.3, "a": 1, "h": 1, "q": 0.3, "d": 0.4, "g": 0.2, "o": 1.5}
USUAL |= {"c": 0.03, "v": 0.05, "z": 0.7}


def rewritten(seed, way, folder):
    rng = np.random.default_rng(seed)
    reactions, infected = reactions_of(rng)
    params = {k: round(v * rng.uniform(0.7, 1.4), 4) for k, v in USUAL.items()}
    states = ["S", *infected, "P"]
    start = {k: round(rng.uniform(0.2, 0.8), 3) for k in states}
    unit, pace = dict.fromkeys(states, 1.0), 1.0
    laws = ["*".join(factors) + f"/{under}" * bool(under) for factors, under, *_ in reactions]
    changes = [{k: made.get(k, 0) - used.get(k, 0) for k in states} for *_, used, made in reactions]
    rates = {k: rate_of(k, reactions, changes, way, rng) for k in states}
    if way == "reordered":
        rates = {k: rates[k] for k in rng.permutation(states).tolist()}
    if way == "units":
        unit, pace = {k: 10.0 ** rng.integers(-9, 10) for k in states}, 10.0 ** rng.integers(-3, 4)
        scaled = {
            k: re.sub("[SEIP]", lambda s: f"({s[0]}*{unit[s[0]]})", v) for k, v in rates.items()
        }
        rates = {k: f"({text})*{pace / unit[k]}" for k, text in scaled.items()}
    if way == "numbers":
        rates = {k: re.sub("[a-z]", lambda p: str(params[p[0]]), v) for k, v in rates.items()}
    start = {k: start[k] / unit[k] for k in rates}
    if way in FORMATS[1:]:
        model = from_a_file(
            way, folder, rates, params, start, list(zip(laws, reactions, strict=True))
        )
        return Rewritten(model, infected, unit, pace)

    def function(text):
        return lambda t, y, p: eval(text, {**p, **dict(zip(rates, y, strict=True))})

    flows = [je.Flow(function(law), own) for law, own in zip(laws, changes, strict=True)]
    whole, more = function(", ".join(rates.values())), {"flows": flows} if way == "flows" else {}
    model = je.model(whole, states=list(rates), params=params, start=start, **more)
    return Rewritten(model, infected, unit, pace)


def rate_of(state, reactions, changes, way, rng):
    terms = [
        (own[state], list(factors), under)
        for (factors, under, *_), own in zip(reactions, changes, strict=True)
        if own[state]
    ]
    if way == "reordered":
        terms = [(n, rng.permutation(f).tolist(), under) for n, f, under in terms[::-1]]
    if way == "cancelling":
        # Some with the state as a factor, and one without.
        for factors in (["z", state], ["z", "S", state], ["z", "P" if state == "S" else "S"]):
            terms = [(1, factors, None), *terms, (-1, factors[::-1], None)]
        terms = [
            (k * n, f, under) for n, f, under in terms for k in ((3, -2) if "I" in f else (1,))
        ]
    if way == "one fraction":
        divisors = list(dict.fromkeys(under for *_, under in terms if under))
        terms = [(n, f + [k for k in divisors if k != under], None) for n, f, under in terms]
        return f"({summed(terms)})/({'*'.join(divisors) or 1})"
    if way == "factored":
        own = [
            (n, [*f[: f.index(state)], *f[f.index(state) + 1 :]], u)
            for n, f, u in terms
            if state in f
        ]
        return f"{state}*({summed(own)}) + " + summed([t for t in terms if state not in t[1]])
    return summed(terms)


def summed(terms):
    written = (
        " - + "[2 * (n > 0) :][:3]
        + f"{abs(n)}*" * (abs(n) != 1)
        + "*".join(f)
        + f"/{under}" * bool(under)
        for n, f, under in terms
    )
    return "".join(written).removeprefix(" + ").strip() or "0"


def from_a_file(way, folder, rates, params, start, reactions):
    def lines(pattern, values):
        return "".join(pattern.format(*item) + "\n" for item in values.items())

    if way == "toml":
        sections = {"parameters": ("{} = {}", params), "states": ("{} = []", start)}
        sections |= {"start": ("{} = {}", start), "equations": ('{} = "{}"', rates)}
        name, text = "m.toml", "".join(f"[{k}]\n{lines(*own)}" for k, own in sections.items())
    elif way == "xpp":
        name, text = (
            "m.ode",
            lines("par {}={}", params) + lines("{}'={}", rates) + lines("init {}={}", start),
        )
    else:
        name, text = "m.xml", sbml.document(
            sbml.compartment(size=2.5),
            *(sbml.species(*item) for item in start.items()),
            *(sbml.parameter(k.replace("c", "crowding"), value) for k, value in params.items()),
            *(
                sbml.reaction(f"step{i}", used, made, "c*" + law.replace("c", "crowding"))
                for i, (law, (*_, used, made)) in enumerate(reactions)
            ),
        )  # fmt: skip
    (path := folder / name).write_text(text)
    if way == "converted":
        assert main(["convert", str(path), "-o", str(folder / "m.toml")]) == 0
    return je.load_model(folder / "m.toml" if way == "converted" else path)
