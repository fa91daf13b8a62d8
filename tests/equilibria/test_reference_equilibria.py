import numpy as np
import pytest
import reference

import jaxeco as je


@pytest.mark.parametrize(("name", "preset"), reference.PRESETS)
def test_every_reference_equilibrium_is_found_and_no_other(name, preset):
    model = getattr(je.models, name)(preset)
    expected = reference.paper(name)["presets"][preset]["equilibria"]
    result = je.equilibria(model)
    points = result[list(model.states)].to_dataarray().values.T
    assert len(points) == len(expected)
    for known in expected:
        (row,) = np.flatnonzero(np.isclose(points, known["state"], rtol=1e-8, atol=0).all(axis=1))
        found = result.isel(equilibrium=row)
        if known.get("singular"):
            assert found.kind == "singular"
            assert not found.stable
            assert found.eigenvalues.isnull().all()
            continue
        values = np.array([complex(*pair) for pair in known["eigenvalues"]])
        np.testing.assert_allclose(found.eigenvalues, values, rtol=1e-8)
        np.testing.assert_allclose(found.eigenvalues.real, values.real, rtol=1e-8)
        assert found.stable == known["stable"]
        if known["stable"]:
            assert found.kind == ("stable focus" if values.imag.any() else "stable node")
        else:
            assert found.kind == ("unstable" if (values.real > 0).all() else "saddle")
