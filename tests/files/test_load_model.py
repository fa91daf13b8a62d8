import sys

import pytest

import jaxeco as je

DECAY = """
import jaxeco as je

@je.model(states=["x"], params={"k": 2.0})
def decay(t, y, p):
    return -p.k * y
"""


def test_catalogue_models_load_by_name_and_preset():
    assert je.load_model("hsieh:case9").params == je.models.hsieh("case9").params
    assert je.load_model("hsieh").params == je.models.hsieh().params


def test_a_python_file_gives_its_named_or_its_only_model(tmp_path):
    path = tmp_path / "a:b" / "numpy.py"
    path.parent.mkdir()
    path.write_text(DECAY)
    assert je.load_model(path)(0, [3]) == -6
    path.write_text(DECAY + "slow = decay.with_params(k=1)\n")
    assert je.load_model(f"{path}:slow")(0, [3]) == -3
    assert hasattr(sys.modules["numpy"], "ndarray")
    with pytest.raises(ValueError, match="several models: decay, slow"):
        je.load_model(path)


def test_a_python_file_may_import_its_neighbours(tmp_path):
    (tmp_path / "lake_constants.py").write_text("K = 5.0")
    (tmp_path / "m.py").write_text("from lake_constants import K" + DECAY.replace("2.0", "K"))
    assert je.load_model(tmp_path / "m.py").params["k"] == 5
    assert str(tmp_path) not in sys.path


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (DECAY, ":decai", "Did you mean 'decay'"),
        (DECAY, ":je", "not a model"),
        ("x = 1", "", "makes no model"),
        ("x = 1\ndef f(:", "", "m.py, line 2"),
        (DECAY.replace("-p.k * y", "y if y[0] > 0 else 0"), "", "line 6: .*jnp.where"),
        ("import sys\nsys.exit(0)", "", "line 2: SystemExit"),
    ],
)
def test_faults_in_a_python_file_are_placed(text, name, message, tmp_path):
    (tmp_path / "m.py").write_text(text)
    with pytest.raises((ValueError, TypeError), match=message):
        je.load_model(f"{tmp_path / 'm.py'}{name}")


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("hseih:case8", "Did you mean 'hsieh'"),
        ("hsieh:case88", "Did you mean 'case8'"),
        ("nowhere.toml", "no model file"),
        ("model.cellml", "what kind of model"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        je.load_model(spec)
