import math
import pickle

import jax
import numpy as np
import pytest

import jaxeco as je

SIR = """\
name = "Seasonal SIR"
period = "2*pi/ω"
horizon = 50

[parameters]
β = 0.5
lambda = "1/4"
ω = 2

[states]
S = [0, 1]
I = []

[start]
I = 0.01

[definitions]
infections = "force(t) * S * I"
force(s) = "β*(1 + cos(ω*s)/2)"

[equations]
I' = '''
    infections
    - lambda*I'''
dS/dt = "-infections"  # In any order.

[meanings]
S = "susceptible"
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "m.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return je.load_model(tmp_path / "m.toml")

    return load


def one_rate(expression, more=""):
    return f'[states]\nx = [0, 4]\n[equations]\nx = "{expression}"\n[parameters]\na = 3\n{more}'


def rates(model, t, y):
    return model._equations.rates.run(np, t, np.array(y, float), model.params)


def test_a_file_gives_the_whole_model(load):
    model = load(SIR)
    infections = 0.5 * (1 + math.cos(2) / 2) * 0.9 * 0.1
    assert model(1, [0.9, 0.1]).tolist() == pytest.approx([-infections, infections - 0.025])
    assert (model.name, model.states, model.ranges) == ("Seasonal SIR", ("S", "I"), {"S": (0, 1)})
    assert model.start == {"S": 0.5, "I": 0.01}
    assert model.period == pytest.approx(math.pi)
    assert jax.jit(lambda m: m.period)(model.with_params(ω=1)) == pytest.approx(2 * math.pi)
    assert (model._about.horizon, model._about.meanings) == (50, (("S", "susceptible"),))


def test_a_file_model_runs_fused_in_log_coordinates_to_its_closed_form(load):
    run = je.simulate(load(one_rate("a*x*(1 - x^2)")), {"x": 1e-30}, 30.0, engine="fused")
    assert run["x"].item() == pytest.approx((1 + 1e60 * math.exp(-180)) ** -0.5, rel=1e-7)


def test_the_same_equations_share_their_compiled_code_and_can_be_sent_to_workers(load):
    first, second = load(SIR), load(SIR.replace("0.5", "0.7"))
    assert first._equations == second._equations
    assert hash(pickle.loads(pickle.dumps(first._equations))) == hash(second._equations)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_or_a_word_processor_is_the_same_model(encoding, load):
    pasted = SIR.replace('"-infections"', "“−infections”").replace("S = [", "S\u00a0= [")
    assert load(pasted.replace("\n", "\r\n").encode(encoding))._equations == load(SIR)._equations


def test_names_that_a_code_page_may_have_garbled_bring_a_warning(load):
    with pytest.warns(UserWarning, match="not in UTF-8"):
        load(SIR.encode("cp1253"))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x^a^x", 512),
        ("-x^2", -4),
        ("x**-1", 0.5),
        ("x^-a*4", 0.5),
        ("a - x - 1", 0),
        ("12/x/a", 2),
        ("a*-x", -6),
        ("(-x)^3", -8),
        ("1 + x < a + 1", 1),
        ("not x > a and a > 2 or 0", 1),
        ("if(x > a, 1, 2) + where(x != a, 10, 20)", 12),
        ("max(1, a, x) + min(x, a)", 5),
        ("mod(-x, a) + floor(-0.5) + heav(x - 2)", 1),
        ("log(exp(x)) + log10(1e3) + ln(1)", 5),
        ("a·x² ÷ 4 − x⁻¹", 2.5),
        ("cos(pi*x) + sin(π/x)", 2),
        ("erf(x)", math.erf(2)),
        (" + ".join(["x"] * 3000), 6000),
    ],
    ids=lambda value: str(value)[:24],
)
def test_expressions_mean_what_they_do_in_mathematics(expression, expected, load):
    assert rates(load(one_rate(expression)), 0, [2]) == pytest.approx([expected])


def test_a_declared_name_hides_a_built_in_one(load):
    model = load(one_rate("pi + exp*exp(0) + \u00b5", "pi = 10\nexp = 100\n\u03bc = 1"))
    assert rates(model, 0, [2]) == [111]


def test_a_whole_power_has_a_derivative_at_zero_and_below(load):
    model = load(one_rate("x^2 + x^3"))
    assert [model.jacobian(0, [x]).item() for x in (0, -1)] == [0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_rate("a*xx"), "line 4: 'xx' is not defined. Did you mean 'x'"),
        (one_rate("2x"), "line 4: an operator is missing"),
        (one_rate("a(1 - x)"), r"line 4: .*a\*\("),
        (one_rate("(x"), "never closed"),
        (one_rate("x)"), "closes nothing"),
        (one_rate("x +"), "found nothing more"),
        (one_rate(""), "line 4: the expression is empty"),
        (one_rate("0,5*x"), "Decimals take a point"),
        (one_rate("0 < x < 1"), "cannot be chained"),
        (one_rate("e^x"), r"exp\(x\)"),
        (one_rate("log(x, 2)"), "takes 1 argument, not 2"),
        (one_rate("sine(x)"), "Did you mean 'sin'"),
        (one_rate("1e999"), "too large"),
        (one_rate("__import__('os').getcwd()"), "line 4"),
        (one_rate("x.real"), "line 4"),
        (one_rate("(" * 101 + "x" + ")" * 101), "more than 100 levels"),
        (one_rate("-" * 5000 + "x"), "more than 100 levels"),
        (one_rate("x", "b = .5"), "line 7: .*digits on both sides"),
        (one_rate("x", "b = a*2"), "line 7: .*in quotes"),
        (one_rate("x", 'b = "a*2"'), r"line 7: .*\[definitions\]"),
        (one_rate("x", "b = nan"), "line 7: b must be a finite number"),
        (one_rate("x", "b = true"), "line 7"),
        (one_rate("x", "b = " + "[" * 5000), "nests too deeply|not valid TOML"),
        (one_rate("x", "a = 4"), "line 7: .*already defined"),
        (one_rate("x", "x = 4"), "line 7: x is already defined on line 2"),
        (one_rate("x", "t = 4"), "line 7: t is the time"),
        (one_rate("x", "half-life = 4"), "line 7: .*cannot be a name"),
        (one_rate("x", "[start]\ny = 1"), r"line 8: 'y' is not under \[states\]"),
        (one_rate("x", "[definition]"), "line 7: .*Did you mean 'definitions'"),
        (one_rate("u", '[definitions]\nu = "v"\nv = "u"'), "line 8: .*u → v → u"),
        (one_rate("x", '[definitions]\nf(u) = "f(u)"'), "line 8: f is defined by itself"),
        (one_rate("x", '[definitions]\nunused = "oops"'), "line 8: 'oops' is not defined"),
        (one_rate("x").replace("[0, 4]", "[4, 0]"), "line 2: .*empty"),
        (one_rate("x").replace("[0, 4]", "1"), r"line 2: .*\[start\]"),
        (one_rate("x").replace("[0, 4]", "[0, 4]\ny = []"), "line 3: the state y has no rate"),
        ('period = "x"\n' + one_rate("x"), "line 1: period must not depend on a state"),
        ('period = "-a"\n' + one_rate("x"), "line 1: the period must be positive"),
        ("format = 7\nfuture = 1", "line 1: .*Upgrade jaxeco"),
        ("", r"needs the section \[states\]"),
        ('a = \\"' * 50_000, "line 1: this is not valid TOML"),
        ("#" * 3_000_000, "too large"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_fault_is_named_with_its_line(text, message, load):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_functions_that_double_at_each_level_hit_the_limit(load, monkeypatch):
    monkeypatch.setattr("jaxeco._files.equations.lowering.MAX_TERMS", 5_000)
    doubling = "".join(f'f{i + 1}(u) = "f{i}(u + 1) * f{i}(2*u)"\n' for i in range(60))
    with pytest.raises(ValueError, match="more than 5,000 terms"):
        load(one_rate("f60(x)", f'[definitions]\nf0(u) = "u"\n{doubling}'))


def test_a_long_chain_of_definitions_is_fine_in_order_and_refused_in_reverse(load):
    chain = ['u0 = "x"', *(f'u{i + 1} = "u{i} + 1"' for i in range(400))]
    assert rates(load(one_rate("u400", "\n".join(["[definitions]", *chain]))), 0, [2]) == [402]
    with pytest.raises(ValueError, match="Put each before its use"):
        load(one_rate("u400", "\n".join(["[definitions]", *reversed(chain)])))
