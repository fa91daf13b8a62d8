"""The expected values are those that XPPAUT 6.11b prints; the `system` test asks it again."""

import math
import subprocess

import numpy as np
import pytest

import jaxeco as je

EXPRESSIONS = {
    "2^3^2": 64,
    "-2^2": -4,
    "1+2<2": 1,
    "2*3>4": 0,
    "3/2>1": 3,
    "-1<0": 0,
    "3>2>1": 0,
    "1|0&0": 1,
    "0|0+2": 2,
    "1&1*2": 2,
    "not(0)*2": 2,
    "not(2)^0": 0,
    "3-not(0)": 2,
    "0/0": 0,
    "x/x": 0,
    "1/x": 1 / 2.23e-15,
    "log(100)": math.log(100),
    "heav(x)+10*sign(x)": 1,
    "mod(x-1,3)": 2,
    "mod(x-5,-3)": -5,
    "flr(-1.5)": -2,
    "if(x+.5)then(3)else(2)^2": 9,
    "sum(1.9,3.9)of(i')^2": 36,
    "sum(3,1)of(i')": 0,
    "2**3+1.e1": 18,
    "ATAN2(1,2)*Pi": math.atan2(1, 2) * math.pi,
}

# Each file, with its rates at its own start.
FILES = {
    "p A=2, b=3 c\nnumber d=4\n!e=a*D\ndX/dt=E+B+c\nx(0)=5": [11],
    "x'=f(1)+q\nq=r(2)\nf(a)=a+g(1)\ng(b)=a\nr(t)=t\nparams a=5": [8],
    "p = 3\nd=4\ni = 5\nx'=p+d+i": [12],
    "x[1..3]'=[j]^2+x[j]+[j*2]\ninit x[1..2]=[j]": [4, 10, 15],
    "x[2..1]'=[j-3]^2": [-1, -4],
    "%[1..2]\nx[j]'=[j]\ny[j]'=2*[j+1]\n%": [1, 4, 2, 6],
    "x[1..2]'=x[j]\nx[1..2](0)=a*[j]/4\npar a=2\ninit x1=9": [0.5, 1],
    "x'=sum(0,2)of(shift(x,i'))+shift(a,1)\nq=7\ny'=0\ni x=1,y=2\np a=1\nnum b=20": [30, 0],
    "x'=1+\\\n2\n# gone \\\ny'=5\ninit \\\n x=1": [3],
    "x'=1\n\" note {x=2}\nb x-x'\naux E=2*x\nset big {x=9}\nonly x\n@ meth=cvode": [1],
}


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "m.ode").write_text(text, newline="")
        return je.load_model(tmp_path / "m.ode")

    return load


def first_rates(model):
    start = np.array(list(model.start.values()))
    return model._equations.rates.run(np, 0.0, start, model.params)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expressions_have_xppauts_meaning(expression, load):
    assert first_rates(load(f"x'={expression}")) == pytest.approx([EXPRESSIONS[expression]])


@pytest.mark.parametrize("text", FILES)
def test_statements_have_xppauts_meaning(text, load):
    windows = f"{text}\ndone\nz'=what follows is not read".replace("\n", "\r\n")
    assert first_rates(load(windows)) == pytest.approx(FILES[text])


@pytest.mark.system
def test_xppaut_itself_gives_these_values(tmp_path):
    cases = FILES | {f"x'={text}": [value] for text, value in EXPRESSIONS.items()}
    for text, rates in cases.items():
        kept = "\n".join(line for line in text.split("\n") if not line.startswith(("set", "only")))
        one_step = "@ meth=euler,dt=1,total=1,bound=1e30"
        (tmp_path / "m.ode").write_text(f"#\n{kept}\n{one_step}\ndone\n")
        (tmp_path / "output.dat").unlink(missing_ok=True)
        subprocess.run(
            ["xppaut", "m.ode", "-silent"], cwd=tmp_path, capture_output=True, timeout=20
        )
        before, after = np.loadtxt(tmp_path / "output.dat")[:, 1 : 1 + len(rates)]
        assert after - before == pytest.approx(rates, rel=1e-6), text


def test_a_file_runs_fused_to_its_closed_form(load):
    model = load("par K=2\ndN/dt=N*(1-n/k)\ninit n=.1\n@ total=3")
    assert (model.states, dict(model.params)) == (("N",), {"K": 2})
    run = je.simulate(model, engine="fused")
    assert run["N"].item() == pytest.approx(2 / (1 + 19 * math.exp(-3)), rel=1e-7)


def test_zero_over_zero_has_a_value_but_no_derivative(load):
    model = load("x'=x*y/(x+y)\ny'=-y")
    assert model(0, [0, 0]).tolist() == [0, 0]
    assert not np.isfinite(model.jacobian(0, [0, 0])[0]).all()
    assert model.jacobian(0, [1, 3])[0].tolist() == pytest.approx([9 / 16, 1 / 16])


@pytest.mark.parametrize("line", ["par a=1/2", "number a=1;", "init y=1/2", "y(0)=1*pi"])
def test_only_a_leading_number_is_read_with_a_warning(line, load):
    with pytest.warns(UserWarning, match="line 3: XPPAUT reads only the leading number"):
        model = load(f"x'={'a' if 'a=' in line else 'y'}\ny'=0\n{line}")
    assert first_rates(model)[0] == 1


def test_a_starting_time_shifts_the_forcing(load):
    with pytest.warns(UserWarning, match="t0=5"):
        assert first_rates(load("x'=t\n@ t0=5")) == [5]


def test_states_that_can_turn_negative_get_a_range(load):
    model = load(
        "n'=n*(1-n)\nv'=-70-v\nw'=v-w\nu'=1-u\nth'=1\ninit v=-65\n@ xp=u,xlo=-.1,xhi=2,fold=th"
    )
    expected = {"v": (-130, 130), "w": (-100, 100), "u": (0, 2), "th": (-math.pi, math.pi)}
    assert (model.ranges, model.angles) == (expected, ("th",))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("@ total=9,METH=Discrete", "discrete maps"),
        ("@ method = d", "discrete maps"),
        ("y(t+1)=y", "discrete maps"),
        ("y'=delay(x,1)", "delays"),
        ("y'=ran(1)", "noise"),
        ("y'=sin(w)\nwiener w", "wiener parameter must enter"),
        ("markov z 2", "Markov"),
        ("table w % 3 0 1 t", "tables"),
        ("y(t)=int{exp(-t)#y}", "Volterra"),
        ("0=x+y", "algebraic"),
        ("special k=conv(even,3,1,w,x)", "convolutions"),
        ("export {x} {y}", "compiled libraries"),
        ("#include other.ode", "#include"),
        ("y'=besselj(0,x)", "Bessel"),
        ("@ fold=x,tor_per=1", "wrap at 1"),
        ("a=b\nb=x\ny'=a", "b is used before it is defined"),
        ("!a=x\ny'=a", "must not depend on a state"),
        ("y'=sum(0,n)of(x)\npar n=3", "limits can change"),
        ("y'=shift(x,5)", "outside the declared names"),
        ("y'=0&not(0)", "needs brackets"),
        ("y[1..2]'=[2*j]", "array index"),
        ("only y[1..999999999]", "more than 50,000 statements"),
        ("par a= 2", "Remove the space"),
        ("par X=2", "already defined on line 1"),
        ("par pi=3", "built-in"),
        ("init z=1", "'z' has no differential equation"),
        ("y'=2 x", "operator is missing"),
        ("y'=z", "'z' is not defined"),
        ("hello world", "no statement"),
    ],
)
def test_what_is_not_read_is_refused_by_name_with_its_line(line, message, load):
    with pytest.raises(ValueError, match=f"m.ode, line 2: .*{message}"):
        load(f"x'=-x\n{line}")
