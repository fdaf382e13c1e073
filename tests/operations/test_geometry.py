import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from literal import breaks_of, degree_of, design, grid, on_gauss_points, random_grid, random_spline
from numpy.testing import assert_allclose

import xbayes

TILTED = {"x": lambda x: np.exp(-(x**2)), "y": lambda y: np.exp(y / 2)}
seeds = st.integers(0, 10**6)
references = st.sampled_from(["uniform", "lebesgue", "pooled", TILTED])
makers = st.sampled_from([random_grid, random_spline])


@given(seeds)
def test_theorem_5_2_coefficients_have_zero_weighted_sum(seed):
    spline = random_spline(seed)
    x, y = (spline[f"{n}_basis_upper"] - spline[f"{n}_basis_lower"] for n in "xy")
    assert_allclose((spline * x * y).sum(["x_basis", "y_basis"]), 0, atol=1e-11)
    values, (_, wx), (_, wy) = on_gauss_points(spline)
    assert_allclose(values @ wy @ wx, 0, atol=1e-11)


@given(seeds)
def test_theorems_5_3_and_5_4_parts_are_splines_of_the_means(seed):
    spline = random_spline(seed)
    values, (x, wx), (_, wy) = on_gauss_points(spline)
    parts, along_x, along_y = spline.bayes.decompose(), values @ wy / 5, wx @ values / 3
    basis = design(breaks_of(spline, "x"), degree_of(spline, "x"), x)
    assert_allclose(parts.marginal_x.values @ basis.T, along_x, atol=1e-11)
    independent = along_x[:, :, None] + along_y[:, None, :]
    assert_allclose(on_gauss_points(parts.independent)[0], independent, atol=1e-11)
    assert_allclose(on_gauss_points(parts.interaction)[0], values - independent, atol=1e-11)
    assert_allclose(parts.norm**2, values**2 @ wy @ wx / 15, rtol=1e-11)


@given(seeds, makers, references)
def test_theorems_3_1_and_3_3_parts_are_orthogonal_and_obey_pythagoras(seed, make, reference):
    parts = make(seed, reference=reference).bayes.decompose()
    x, y, joint = parts.marginal_x, parts.marginal_y, parts.interaction
    for f, g in [(parts.independent, joint), (x, y), (x, joint), (y, joint)]:
        assert_allclose(f.bayes.inner(g), 0, atol=1e-10)
    assert_allclose(parts.norm**2, parts.norm_independent**2 + parts.deviance, rtol=1e-11)


@given(seeds, makers, references)
def test_theorem_3_2_independent_densities_have_equal_marginals(seed, make, reference):
    independent = make(seed, reference=reference).bayes.decompose().independent
    for name in "xy":
        geometric = independent.bayes.marginal(name, "geometric")
        assert_allclose(geometric, independent.bayes.marginal(name, "arithmetic"), rtol=1e-9)


@given(seeds, makers, references)
def test_theorem_3_4_the_interaction_has_neutral_marginals(seed, make, reference):
    parts = make(seed, reference=reference).bayes.decompose().interaction.bayes.decompose()
    assert_allclose(parts.norm_independent, 0, atol=1e-11)


@given(seeds, makers, references)
def test_theorem_3_5_marginal_perturbation_leaves_the_interaction(seed, make, reference):
    f = make(seed, reference=reference)
    parts = f.bayes.decompose()
    other = parts.isel(s=0)
    moved = f.bayes.perturb(other.marginal_x).bayes.perturb(other.marginal_y).bayes.decompose()
    assert_allclose(moved.interaction, parts.interaction, atol=1e-10)
    assert_allclose(moved.marginal_x, parts.marginal_x + other.marginal_x, atol=1e-10)


@pytest.mark.parametrize("reference", ["uniform", "lebesgue", TILTED])
def test_inner_is_the_fourfold_integral_of_section_2(reference):
    both = random_grid(3, reference=reference)
    wx, wy = ((both[f"{n}_upper"] - both[f"{n}_lower"]).values for n in "xy")
    p = np.ones((12, 11))
    if reference is TILTED:
        p = np.outer(TILTED["x"](both.x.values), TILTED["y"](both.y.values))
    measure = (np.outer(wx, wy) * p).ravel()
    measure /= 1 if reference == "lebesgue" else measure.sum()
    f, g = ((both[i].values / p).ravel() for i in (0, 1))
    ratios = np.log(f[:, None] / f) * np.log(g[:, None] / g)
    assert_allclose(both[0].bayes.inner(both[1]), measure @ ratios @ measure / 2 / measure.sum())


def test_spline_norm_under_a_custom_reference_is_its_integral():
    spline = random_spline(5)
    values, (x, wx), (y, wy) = on_gauss_points(spline, 30)
    p = np.outer(TILTED["x"](x), TILTED["y"](y))
    measure = p * np.outer(wx, wy) / (wx @ p @ wy)
    logs = values - np.log(p)
    logs -= (logs * measure).sum(axis=(1, 2), keepdims=True)
    tilted = spline.bayes.declare(reference=TILTED)
    assert_allclose(tilted.bayes.norm() ** 2, (logs**2 * measure).sum(axis=(1, 2)), rtol=1e-9)
    assert_allclose(tilted.bayes.density(), spline.bayes.density(), rtol=1e-9)


def test_pooled_reference_is_the_marginal_of_all_counts(counts):
    given = {n: counts.sum([d for d in counts.dims if d != n]) for n in ("weight", "height")}
    pooled = counts.bayes.declare(reference="pooled")
    assert_allclose(np.exp(pooled.weight_log_reference), given["weight"] / given["weight"].max())
    assert_allclose(pooled.bayes.norm(), counts.bayes.declare(reference=given).bayes.norm())


def test_gaussian_has_the_deviance_of_section_4():
    numbers = xbayes.tutorial.gaussian().bayes.smooth(method="least_squares").bayes.deviance()
    assert_allclose(numbers.deviance, 5.66893, atol=1e-4, rtol=0)
    assert_allclose(numbers.relative_deviance, 0.51072, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("reference", "factor"), [("uniform", 1), ("lebesgue", 10)])
def test_gaussian_has_the_closed_forms_of_section_4(reference, factor):
    spline = (
        xbayes.tutorial.gaussian()
        .bayes.declare(reference=reference)
        .bayes.smooth(method="least_squares")
    )
    parts, at = spline.bayes.decompose("integral"), np.linspace(-5, 5, 7)
    fx, fy = ((25 / 3 - at**2) / (2 * (1 - 0.75**2) * sigma**2) for sigma in (2, 3))
    joint = 0.75 * np.outer(at, at) / ((1 - 0.75**2) * 6) + (1 - factor) * (fx[:, None] + fy)
    assert_allclose(parts.marginal_x.bayes.evaluate(x=at), factor * fx, atol=1e-3)
    assert_allclose(parts.marginal_y.bayes.evaluate(y=at), factor * fy, atol=1e-3)
    assert_allclose(parts.interaction.bayes.evaluate(x=at, y=at), joint, atol=2e-3)


def test_uniform_density_has_no_relative_deviance():
    assert np.isnan(xr.DataArray(np.full((4, 5), 7)).bayes.deviance().relative_deviance)


def test_algebra_is_that_of_normalized_products():
    both = random_grid(1)
    f, g = both[0], both[1]
    areas = np.outer(f.x_upper - f.x_lower, f.y_upper - f.y_lower)
    cases = [
        (f.bayes.perturb(g), f * g),
        (f.bayes.subtract(g), f / g),
        (f.bayes.power(-1.5), f**-1.5),
        (both.bayes.mean("s"), both.prod("s") ** (1 / 3)),
    ]
    for result, expected in cases:
        assert_allclose(result, expected / (expected * areas).sum())
    assert_allclose(f.bayes.clr().bayes.perturb(g), f.bayes.clr() + g.bayes.clr())


def test_variance_is_half_the_mean_squared_distance_of_pairs(spline):
    pairs = spline.bayes.distance(spline.rename(age="other"))
    assert_allclose(spline.bayes.var("age"), (pairs**2).mean() / 2)
    assert_allclose(spline.bayes.var("age", ddof=1), (pairs**2).mean() / 2 * 13 / 12)


def test_mean_and_variance_leave_out_nan_samples(spline):
    masked = spline.where(spline.age > 20)
    assert_allclose(masked.bayes.mean("age"), spline[2:].mean("age"), atol=1e-12)
    assert_allclose(masked.bayes.var("age"), spline[2:].bayes.var("age"))


def test_operands_match_by_label_and_by_name(counts):
    assert_allclose(counts.bayes.distance(counts[::-1, ::-1].T), 0, atol=1e-12)
    powers = counts.bayes.clr().bayes.power(xr.DataArray([1, 2], dims="k"))
    assert_allclose(powers.isel(k=1), 2 * counts.bayes.clr())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda c: c[:, 1:], "different grids for 'weight'"),
        (lambda c: c[1:], "other labels along 'age'"),
        (lambda c: c.bayes.smooth(method="least_squares"), "grid and the other a spline"),
        (lambda c: c.bayes.declare(reference="lebesgue"), "different reference"),
        (lambda c: c.rename(weight="mass"), "different variables"),
        (lambda c: 3, "DataArray"),
    ],
)
def test_mismatched_operands_are_never_joined(counts, other, message):
    with pytest.raises(ValueError, match=message):
        counts.bayes.perturb(other(counts))


def test_splines_with_other_knots_do_not_combine(counts, spline):
    with pytest.raises(ValueError, match="different bases"):
        spline.bayes.inner(
            counts.bayes.smooth(knots={"weight": [35, 60, 90, 120, 175]}, method="least_squares")
        )


@pytest.mark.parametrize("reference", [lambda x: x, "gauss", grid([1.0, 2.0], [0, 0.1, 0.2])])
def test_bad_references_are_refused(reference):
    with pytest.raises(ValueError, match="reference"):
        random_grid(0).bayes.declare(reference={"x": reference})
