import numpy as np
import pytest
import xarray as xr
from literal import breaks_of, clamped, degree_of, on_gauss_points, random_spline
from numpy.testing import assert_allclose
from scipy.interpolate import NdBSpline

X, Y = np.array([2.0, -1.0, 0.3]), np.array([10.0, 12.5, 14.0])


def scipy_spline(spline):
    degrees = tuple(degree_of(spline, name) for name in "xy")
    knots = tuple(
        clamped(breaks_of(spline, name), k) for name, k in zip("xy", degrees, strict=True)
    )
    return NdBSpline(knots, spline.values, degrees)


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (1, 2)])
def test_values_and_derivatives_equal_scipy(orders):
    spline = random_spline(2, ())
    expected = scipy_spline(spline)(np.stack(np.meshgrid(X, Y, indexing="ij"), -1), nu=orders)
    derivative = dict(zip("xy", orders, strict=True))
    assert_allclose(spline.bayes.evaluate(x=X, y=Y, derivative=derivative), expected, atol=1e-12)
    points = {"x": xr.DataArray(X, dims="p"), "y": xr.DataArray(Y, dims="p")}
    at_points = spline.bayes.evaluate(points, derivative=derivative)
    assert_allclose(at_points, expected.diagonal(), atol=1e-12)


def test_points_along_a_sample_dim_belong_to_their_sample():
    splines = random_spline(2)
    values = splines.bayes.evaluate(x=xr.DataArray(X, dims="s"), y=12.5)
    assert_allclose(values, [scipy_spline(splines[i])([X[i], 12.5]) for i in range(3)])


def test_density_is_normalized_over_the_domain_whatever_the_points():
    spline = 8 * random_spline(4, ())
    values, (_, wx), (_, wy) = on_gauss_points(spline, 80)
    expected = np.exp(scipy_spline(spline)([0.3, 12.5])) / (wx @ np.exp(values) @ wy)
    assert_allclose(spline.bayes.evaluate(x=0.3, y=12.5, kind="density"), expected, rtol=1e-8)


def test_values_outside_the_domain_are_nan():
    values = random_spline(0, ()).bayes.evaluate(x=[-1.01, -1, 2, 2.01, np.nan], y=11)
    assert values.isnull().values.tolist() == [True, False, False, True, True]


def test_a_fine_grid_of_values_is_the_same_density():
    spline = random_spline(0)
    values = spline.bayes.evaluate(x=np.linspace(-1, 2, 400), y=np.linspace(15, 10, 400))
    assert_allclose(values.bayes.deviance().deviance, spline.bayes.deviance().deviance, rtol=1e-3)


def test_arithmetic_marginal_integrates_the_other_variable():
    spline = random_spline(1, ())
    marginal = spline.bayes.marginal("x", "arithmetic")
    joint = spline.bayes.evaluate(x=marginal.x, y=np.linspace(10, 15, 2001), kind="density")
    assert_allclose(marginal, joint.integrate("y"), rtol=1e-3)


def test_derivatives_and_points_do_not_pass_for_densities(spline):
    for values in (
        spline.bayes.evaluate(derivative=1),
        spline.bayes.evaluate(weight=70, height=170),
    ):
        with pytest.raises(ValueError, match="no density on a grid"):
            values.bayes.norm()


def test_bad_requests_name_their_remedy(counts, spline):
    with pytest.raises(ValueError, match="smooth"):
        counts.bayes.evaluate(weight=70)
    with pytest.raises(ValueError, match="Did you mean 'height'"):
        spline.bayes.evaluate(hieght=70)
    with pytest.raises(ValueError, match=r"would need.*share a dim"):
        spline.bayes.evaluate(weight=np.ones(10**5), height=np.ones(10**5))


def test_the_parts_of_a_decomposition_add_up_at_the_rows_of_a_table(people, spline):
    rows = people.query("age == 40")[["weight", "height"]]
    parts = spline.bayes.declare(reference="pooled").bayes.decompose().bayes.evaluate(rows)
    assert parts.interaction.shape == (13, len(rows))
    assert_allclose(parts.marginal_weight + parts.marginal_height, parts.independent, atol=1e-12)
