import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sbml_files import (
    L2,
    L3,
    compartment,
    document,
    element,
    event,
    function,
    initial,
    parameter,
    rate,
    reaction,
    rule,
    species,
)
from sbml_files import math as mathml

import jaxeco as je
from jaxeco._cli.main import main

C = compartment()
X = parameter("x", 1, constant=False), rate("x", "-x")
DECAY = C, species("A", 1), parameter("k", 2), reaction("loss", {"A": 1}, {}, "c*k*A")


@pytest.fixture
def load(tmp_path):
    """Also converts each model, and requires the same of the copy."""

    def loaded(*parts, text=None, **options):
        path = tmp_path / "model.xml"
        text = text or document(*parts, **options)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        model = je.load_model(path)
        assert main(["convert", str(path), "-o", str(tmp_path / "copy.toml")]) == 0
        copy = je.load_model(tmp_path / "copy.toml")
        y = np.array(list(model.start.values())) + 0.25
        np.testing.assert_array_equal(copy(0.7, y), model(0.7, y))
        assert list(copy.start.values()) == list(model.start.values())
        assert [e.__class__ for e in copy.events] == [e.__class__ for e in model.events]
        return model

    return loaded


def end(model, t, **values):
    run = je.simulate(model, values, t)
    assert run["ok"]
    return {name: run[name].item() for name in (*model.states, *model.outputs)}


def test_species_are_concentrations_unless_they_have_only_substance_units(load):
    model = load(
        compartment(size=4),
        species("A", initialAmount=8),
        species("B", 0.5, hasOnlySubstanceUnits=True),
        species("held", initialAmount=2, boundaryCondition=True),
        reaction("r", {"A": 2, "held": 1}, {"B": 3}, "A*held"),
    )
    assert model.start == {"A": 2, "B": 2} and dict(model.params) == {"c": 4, "held": 0.5}
    np.testing.assert_allclose(model(0.0, [2.0, 2.0]), [-2 / 4, 3])


def test_local_parameters_keep_their_ids_unless_those_are_shared(load):
    model = load(
        *DECAY,
        reaction("gain", {}, {"A": 1}, "k + own", k=10, own=100),
        reaction("more", {}, {"A": 1}, "A", A=1000),
    )
    assert dict(model.params) == {"c": 1, "k": 2, "gain_k": 10, "own": 100, "more_A": 1000}
    assert model(0.0, [1.0]) == 1108


def test_conversion_factors_and_stoichiometries_that_are_set_by_rules(load):
    model = load(
        C,
        species("A", 1),
        species("B", 0, conversionFactor="own"),
        parameter("all", 3),
        parameter("own", 5),
        initial("n", "7"),
        reaction("r", {"A": 1}, {"B": ("n", None)}, "A"),
        conversionFactor="all",
    )
    np.testing.assert_allclose(model(0.0, [1.0, 0.0]), [-3, 35])


def test_level_2_with_stoichiometry_as_mathematics_and_copasis_rate_of(load):
    use = element("speciesReference", element("stoichiometryMath", mathml("2*k")), species="A")
    law = mathml("k*A") + element("listOfParameters", element("parameter", id="k", value=5))
    model = load(
        function("rateOf", "lambda(a, NaN)"),
        element("compartment", id="c", size=1),
        element("species", id="A", compartment="c", initialConcentration=1),
        element("parameter", id="k", value=3),
        element("parameter", id="speed", constant=False),
        rule("speed", "<apply><ci>rateOf</ci><ci>A</ci></apply>"),
        element("reaction", element("listOfReactants", use) + element("kineticLaw", law), id="r"),
        root=L2,
    )
    assert end(model, 0.1) == pytest.approx({"A": math.exp(-3), "speed": -30 * math.exp(-3)})


def test_rules_in_any_order_are_outputs_and_initial_assignments_follow_the_parameters(load):
    model = load(
        *X,
        parameter("N", 10),
        *(parameter(name, constant=False) for name in ("a", "b")),
        parameter("first"),
        parameter("unused"),
        rule("b", "2*a"),
        rule("a", "x + time"),
        initial("x", "N - 1"),
        initial("first", "b"),
    )
    assert set(model.outputs) == {"a", "b", "first"} and list(model.params) == ["N"]
    a = 4 / math.e + 1
    assert end(model, 1.0, N=5) == pytest.approx({"x": a - 1, "a": a, "b": 2 * a, "first": 8})


def test_a_compartment_that_grows_dilutes_its_species(load):
    model = load(
        compartment(constant=False),
        species("A", 1),
        species("fixed", 6, constant=True),
        parameter("speed", constant=False),
        rate("c", "1"),
        rule("speed", "rateOf(A)"),
        reaction("r", {"A": 1}, {}, "c*A"),
    )
    got, amount = end(model, 2.0), math.exp(-2)
    assert (got["A"], got["A_amount"], got["fixed"]) == pytest.approx((amount / 3, amount, 2))
    assert got["speed"] == pytest.approx(-amount / 3 - amount / 9)


def test_an_event_that_resizes_a_compartment_keeps_the_amounts(load):
    model = load(
        compartment(constant=False),
        species("A", 1),
        species("B", 0),
        rate("B", "1"),
        event("time >= 1", {"c": "4"}),
    )
    got = end(model, 2.0)
    assert (got["A"], got["B"]) == pytest.approx((0.25, 1.25))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, 8) + sqrt(9) + 2^-1", 5.5),
        ("factorial(ceil(4.2)) + floor(-0.5)", 119),
        ("quotient(-7, 2) + rem(-7, 2)*10", -13),
        ("sec(1) + csch(1) + arccot(2)", 1 / math.cos(1) + 1 / math.sinh(1) + math.atan(0.5)),
        ("xor(true, true, x > 0) + implies(false, false) + (1 < 2 < 2)", 2),
        ("piecewise(1, x < 0, 2, x > 0, 3) + max(1, 5, 2) + min(4)", 11),
        ("piecewise(" + "".join(f"{i}, 300.5*x < {i}, " for i in range(400)) + "-1)", 301),
        ("plus() + times() + and() + or()", 2),
        ("avogadro/1e23 + pi", 6.02214179 + math.pi),
        ("1 - (2 - x) - -x + 8/(4/2)", 5),
        (" + ".join(["x"] * 3000), 3000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_mathematics(load, formula, value):
    model = load(X[0], rate("x", formula))
    assert model(0.0, [1.0])[0] == pytest.approx(value, rel=1e-14)


def test_functions_may_call_each_other_read_the_time_and_have_the_name_of_ours(load):
    own = "<apply><ci>where</ci><ci>x</ci></apply>"
    model = load(
        function("where", "lambda(t, twice(t) + time)"),
        function("twice", "lambda(x, two()*x)"),
        function("two", "lambda(2)"),
        X[0],
        rate("x", own),
    )
    assert model(5.0, [3.0]) == 11


def test_ids_may_be_keywords_or_names_of_our_own(load):
    names = ["lambda", "t", "items", "and", "pi"]
    product = "<apply><times/>" + "".join(f"<ci>{name}</ci>" for name in names) + "</apply>"
    model = load(
        *(parameter(name, 2) for name in names),
        *(parameter(name, 0, constant=False) for name in ("steps", "steps_0")),
        rate("steps", product),
        rate("steps_0", "time"),
    )
    run = je.simulate(model, {"lambda": [1, 2]}, 2.0)
    np.testing.assert_allclose(run["steps"], [32, 64])
    np.testing.assert_allclose(run["steps_0"], [2, 2])


COUNTERS = parameter("a", 1, constant=False), parameter("b", 2, constant=False)


@pytest.mark.parametrize(
    ("events", "a", "b"),
    [
        ([event("time == 0", {"a": "5"}, held=False), event("time >= 0", {"b": "5"})], 5, 2),
        ([event("time == 0.3", {"a": "b", "b": "a"})], 2, 1),
        ([event("x < 0.5", {"a": "b"}), event("x < 0.5", {"b": "a"})], 2, 1),
        ([event("x < 0.5", {"a": "b"}), event("x < 0.5", {"b": "a + 1"}, early=False)], 2, 3),
        ([event("x < 0.5", {"a": "0"}), event("x < 0.5 && a > 0", {"b": "7"})], 0, 7),
        (
            [event("x < 0.5", {"a": "0"}), event("x < 0.5 && a > 0", {"b": "7"}, persistent=False)],
            0,
            2,
        ),
        ([event("a == 3", {"b": "time"}), event("time > 0.4", {"a": "3"})], 3, 0.4),
        ([event("time > 0.5", {"a": "4", "b": "4"}, element("delay", mathml("0")))], 4, 4),
    ],
    ids=range(8),
)
def test_events(load, events, a, b):
    got = end(load(*X, *COUNTERS, *events), 1.0)
    assert (got["a"], got["b"]) == pytest.approx((a, b))


NOTES = (
    '<notes><body xmlns="http://www.w3.org/1999/xhtml"><p>About.</p>'
    '<div class="bibo:title"><a href="x">Prey &amp; &lt;b&gt;predators</a></div>'
    '<div class="bibo:authorList">Lotka AJ.</div></body></notes>'
    '<annotation><r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:b="urn:b">'
    '<r:Description><b:isDescribedBy><r:Bag><r:li r:resource="http://identifiers.org/doi/10.1/x"/>'
    "</r:Bag></b:isDescribedBy></r:Description></r:RDF></annotation>"
)


def test_the_report_shows_the_files_names_and_citation_as_text(load, tmp_path):
    load(
        parameter("x", 1, constant=False, name="&lt;script&gt;hares $"),
        rate("x", "x*(2 - x)"),
        parameter("twice", constant=False),
        rule("twice", "2*x"),
        event("time >= 3", {"x": "x/4"}),
        head=NOTES,
        name="&lt;i&gt;Hares",
    )
    page = je.report(tmp_path / "model.xml", tmp_path / "page.html", sample=8).read_text()
    assert "Lotka AJ. Prey &amp; &lt;b&gt;predators. doi/10.1/x" in page
    assert "&lt;script&gt;hares" in page and "<script>hares" not in page and "<i>Hares" not in page
    assert "what follows the last event, at time 3" in page and "It had 1 event." in page
    assert "outputs that change" in page and "Verified 1 attractor" in page
    assert "This analysis failed" not in page


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        ("utf-8", None), ("utf-8-sig", "UTF-8"), ("utf-16", "UTF-16"), ("utf-16-be", "UTF-16BE"),
        ("utf-32", "UTF-32"), ("utf-32-le", "UTF-32LE"), ("latin-1", "ISO-8859-1"),
        ("cp1252", "windows-1252"), ("shift_jis", "Shift_JIS"), ("cp037", "IBM037"),
        ("utf-8", "UTF-16"),
    ],
)  # fmt: skip
def test_every_encoding_reads_alike(load, encoding, declared):
    head = f"<?xml version='1.0' encoding='{declared}'?>\r\n" if declared else ""
    text = head + document(*X, name="±5 °C &#946;").replace("\n", "\r\n")
    assert load(text=text.encode(encoding)).name == "±5 °C β"


def test_prefixes_comments_and_drawings_change_nothing(load):
    space = 'xmlns:l="http://www.sbml.org/sbml/level3/version1/layout/version1" l:required="false"'
    text = document(
        *X, root=f"{L3} {space}", head="<!-- a --><l:listOfLayouts><l:x/></l:listOfLayouts>"
    )
    text = text.replace(
        "<ci> x </ci>", '<m:ci xmlns:m="http://www.w3.org/1998/Math/MathML">x</m:ci>'
    )
    assert load(text=text)(0.0, [3.0]) == -3


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
RANDOM = '<annotation><distribution xmlns="http://sbml.org/annotations/distribution"/></annotation>'
LAUGHS = "".join(f'<!ENTITY a{i + 1} "{f"&a{i};" * 10}">' for i in range(12))
MADE = element("listOfProducts", element("speciesReference", species="A"))
FAST = element("reaction", MADE + element("kineticLaw", mathml("1")), id="r", fast=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(*X, element("algebraicRule", mathml("x - 1"))), r"line \d+: algebraic rules"),
        (document(X[0], rate("x", "delay(x, 1)")), "delays"),
        (document(*X, event("x < 1", {"x": "1"}, element("delay", mathml("1")))), "delays of"),
        (document(*X, event("x < 1", {"x": "1"}, element("priority", mathml("1")))), "priorities"),
        (document(*X, root=f"{L3} {COMP}", head="<comp:listOfSubmodels/>"), r"packages \(comp\)"),
        (document(element("parameter", id="k"), FAST, root=L2), "fast reactions"),
        (document(function("u", "lambda(a, a)", RANDOM), X[0], rate("x", "u(1)")), "random"),
        (document(*X)[:-30], r"line \d+: this is not valid XML"),
        ("", "not valid XML|empty"),
        ("<html><body/></html>", "not SBML"),
        (f"<sbml {L3}/>", "no <model>"),
        ('<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"/>', "level 1"),
        (document(*X, element("parameter", id="k", value="1,5", constant=True)), "not valid SBML"),
        (f'<!DOCTYPE sbml [<!ENTITY a0 "ha">{LAUGHS}]>' + document(*X, name="&a12;"), "DOCTYPE"),
        ('<!DOCTYPE sbml SYSTEM "beside.dtd">' + document(*X), "DOCTYPE"),
        ("<?xml version='1.0' encoding='klingon'?>" + document(*X), "no encoding 'klingon'"),
        (document(X[0], rate("x", "<apply><minus/>" * 5000 + "</apply>" * 5000)), "1,000 levels"),
        (document(X[0], rate("x", "<apply><sin/>" * 900 + "<cn>1</cn>" + "</apply>" * 900)), "100 levels"),
        (document(X[0], rate("x", "<apply><plus/>" + "<cn>1</cn>" * 10**5 + "</apply>")), "operands"),
        (document(*X, head="<annotation>" + "<a/>" * 600_000 + "</annotation>"), "500,000 elements"),
        (document(X[0], rate("x", "-kk*x"), parameter("k", 1)), "'kk' is not defined. Did you mean 'k'"),
        (document(X[0], rate("x", "-k*x"), parameter("k")), "k has no value"),
        (document(*X, X[0]), "used twice"),
        (document(*X, *COUNTERS, rule("a", "b"), rule("b", "a")), "defined by itself"),
        (document(*X, initial("x", "x + 1")), "defined by itself"),
        (document(function("f", "lambda(a, f(a))"), X[0], rate("x", "f(x)")), "defined by itself"),
        (document(*DECAY, rate("A", "1")), "both this rule and reactions"),
        (document(C, element("reaction", id="r", reversible=False)), "no kinetic law"),
        (document(parameter("k", 1)), "no differential equation"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)  # fmt: skip
def test_what_cannot_be_read_is_refused_by_name(tmp_path, text, message):
    (path := tmp_path / "bad.xml").write_text(text)
    with pytest.raises(ValueError, match=message) as error:
        je.load_model(path)
    assert "bad.xml" in str(error.value)


@pytest.mark.filterwarnings("ignore:.*has no size")
@settings(max_examples=150)
@given(st.data())
def test_a_damaged_file_loads_or_gives_a_plain_error(tmp_path_factory, data):
    lines = document(
        *DECAY, *X, function("f", "lambda(a, a)"), event("f(A) < x", {"x": "1"})
    ).split("\n")
    at, other = (data.draw(st.integers(0, len(lines) - 1)) for _ in range(2))
    lines[at] = data.draw(
        st.sampled_from(["", lines[other], lines[at] * 2, lines[at].replace("1", "")])
    )
    (path := tmp_path_factory.mktemp("damaged") / "model.xml").write_text("\n".join(lines))
    try:
        assert je.load_model(path).states
    except ValueError as error:
        assert str(path) in str(error)
