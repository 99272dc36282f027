import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad

import dolfinx_hmr as hmr

COMMON = {"saturated_conductivity": 0.25, "porosity": 0.43, "residual_water_content": 0.078}
LOAM = hmr.VanGenuchten(**COMMON, alpha=3.6, n=1.56)
GARDNER = hmr.Gardner(**COMMON, alpha=2.0)
HAVERKAMP = hmr.Haverkamp(**COMMON, alpha=40000, beta=2.9, a=2.99e6, gamma=5)


def test_curves_have_their_known_values():
    assert LOAM.water_content(-1 / 3.6) == pytest.approx(0.078 + 0.352 * 2 ** (1 / 1.56 - 1))
    assert GARDNER.conductivity(-np.log(2) / 2) == pytest.approx(0.125)
    assert HAVERKAMP.water_content(-(40000 ** (1 / 2.9))) == pytest.approx((0.078 + 0.43) / 2)
    assert HAVERKAMP.conductivity(-(2.99e6**0.2)) == pytest.approx(0.125)


@pytest.mark.parametrize("air_entry", [0.0, 0.05])
def test_van_genuchten_conductivity_is_mualems_integral(air_entry):
    soil = hmr.VanGenuchten(**COMMON, alpha=3.6, n=2.4, air_entry=air_entry)

    def pores(suction):  # the integral of dS / suction, over the pores that are full
        return quad(
            lambda s: (3.6 * s) ** 0.4 * (1 + (3.6 * s) ** 2.4) ** (1 / 2.4 - 2), suction, np.inf
        )[0]

    for suction in (0.1, 0.5, 3.0):
        saturation = (soil.water_content(-suction) - 0.078) / 0.352
        expected = 0.25 * np.sqrt(saturation) * (pores(suction) / pores(air_entry)) ** 2
        assert soil.conductivity(-suction) == pytest.approx(expected, rel=1e-6)
    assert soil.saturation(-0.99 * air_entry) == pytest.approx(1)


def test_conductivity_of_a_very_dry_soil_keeps_its_digits():
    m, x = 1 - 1 / 1.56, 3.6e12
    expected = 0.25 * x ** (-1.56 * m / 2) * (m * x**-1.56) ** 2
    assert LOAM.conductivity(-1e12) / expected == pytest.approx(1)


@pytest.mark.parametrize("soil", [LOAM, GARDNER, HAVERKAMP])
def test_soils_go_from_dry_to_saturated(soil):
    heads = np.array([[-1e300, -1e-300], [0, 5]])
    np.testing.assert_allclose(soil.water_content(heads), [[0.078, 0.43], [0.43, 0.43]])
    np.testing.assert_allclose(soil.conductivity(heads), [[0, 0.25], [0.25, 0.25]])
    assert np.isnan(soil.saturation(np.nan))


@pytest.mark.parametrize(
    ("soil", "name", "value"),
    [
        (LOAM, "saturated_conductivity", 0),
        (LOAM, "porosity", 43),
        (LOAM, "porosity", 0),
        (LOAM, "residual_water_content", 0.43),
        (LOAM, "residual_water_content", -0.01),
        (LOAM, "specific_storage", -1e-5),
        (LOAM, "alpha", -3.6),
        (LOAM, "n", 1),
        (LOAM, "n", np.nan),
        (LOAM, "pore_connectivity", -6),
        (LOAM, "air_entry", -0.02),
        (GARDNER, "alpha", np.inf),
        (HAVERKAMP, "beta", 0),
        (HAVERKAMP, "a", -1),
        (HAVERKAMP, "gamma", -5),
    ],
)
def test_impossible_parameters_are_refused_by_name(soil, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        dataclasses.replace(soil, **{name: value})
    with pytest.raises(TypeError, match=f"^{name} must be a number"):
        dataclasses.replace(soil, **{name: "1"})


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda h: 2 * np.exp(h), "between 0 and 1"),
        (lambda h: np.cos(h) ** 2, "not fall"),
        (lambda h: np.exp(h) / 2, "reach 1"),
        (np.sqrt, "Own.relative_conductivity must be finite"),
        (lambda h: h.missing, "Own.relative_conductivity raised AttributeError"),
    ],
)
def test_impossible_curves_of_a_users_soil_are_refused(curve, message):
    class Own(hmr.Soil):
        effective_saturation = staticmethod(np.exp)
        relative_conductivity = staticmethod(curve)

    with pytest.raises(ValueError, match=message):
        hmr.Richards(hmr.TensorSpace((0, 1), (0, 1), (2, 2)), soil=Own(**COMMON), boundary={})
