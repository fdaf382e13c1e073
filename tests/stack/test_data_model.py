"""One test for each rule of how an array is read."""

import contextlib

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from literal import discrete_clr, grid
from numpy.testing import assert_allclose

TABLE = np.array([[1, 2, 4], [3, 9, 5], [2, 2, 8], [6, 1, 1]])


def clr_of(values):
    return np.log(values) - np.log(values).mean()


def test_density_dims_are_marked_or_x_and_y_or_all_of_two():
    assert xr.DataArray(TABLE, dims=("a", "b")).bayes.norm().dims == ()
    cube = xr.DataArray(np.stack([TABLE] * 2, 1), dims=("y", "t", "x"))
    assert cube.bayes.clr().dims == ("t", "x", "y")
    assert cube.bayes.declare(dims="t").bayes.norm().dims == ("y", "x")
    with pytest.raises(ValueError, match=r"declare\(dims="):
        cube.rename(x="a").bayes.clr()


def test_declaring_other_dims_releases_the_marked_ones(counts):
    assert counts.bayes.declare(dims="weight").bayes.norm().dims == ("age", "height")


@pytest.mark.parametrize("keep_attrs", [True, False])
@pytest.mark.parametrize("new_defaults", [True, False])
def test_an_axis_follows_ordinary_operations(spline, keep_attrs, new_defaults):
    expected = spline.bayes.norm()
    with xr.set_options(keep_attrs=keep_attrs, use_new_combine_kwarg_defaults=new_defaults):
        joined = xr.concat([spline[:4], spline[4:]], "age")
        grouped = spline.groupby(spline.age // 5).mean()
        for same in (joined, grouped, (spline + spline) / 2, spline.T, spline[:, ::-1]):
            assert_allclose(same.bayes.norm(), expected)
        assert_allclose(spline.sel(age=20).bayes.norm(), expected[1])
        parts = (spline * 1).bayes.decompose()
        assert parts.interaction.attrs["units"] == "1"
        assert_allclose(
            (parts * 1).bayes.density().marginal_height,
            spline.bayes.marginal("height", "geometric"),
        )


def test_spline_index_holds_the_greville_points(spline):
    assert_allclose(spline.weight_basis, [35, 52.5, 87.5, 122.5, 157.5, 175])
    assert_allclose(spline.weight_basis_upper, [70, 105, 140, 175, 175, 175])


@pytest.mark.parametrize("keep_attrs", [True, False])
@pytest.mark.parametrize(
    "breakage",
    [
        lambda c, s: s + c.bayes.smooth(knots=4, method="least_squares"),
        lambda c, s: xr.concat(
            [s, c.bayes.smooth(knots=4, method="least_squares")],
            "k",
            join="outer",
            coords="different",
            compat="equals",
        ),
        lambda c, s: s[:, 1:],
        lambda c, s: s[:, 1:-1],
        lambda c, s: s[:, 2],
        lambda c, s: s.coarsen(weight_basis=2).mean(),
        lambda c, s: s.interp(weight_basis=np.linspace(35, 175, 6)),
        lambda c, s: s.assign_coords(weight_basis=s.weight_basis.values * 2.2),
        lambda c, s: s.drop_vars("height_basis_lower"),
        lambda c, s: c.coarsen(weight=2).sum(),
        lambda c, s: c.interp(weight=[50, 60, 90]),
        lambda c, s: c[:, ::2],
        lambda c, s: c.assign_coords(height=c.height.values / 100),
    ],
)
def test_a_broken_axis_is_an_error(counts, spline, breakage, keep_attrs):
    with xr.set_options(keep_attrs=keep_attrs), pytest.raises(ValueError, match="broken"):
        breakage(counts, spline).bayes.norm()


def test_declared_edges_mend_a_coarsened_grid(counts):
    coarse = counts.coarsen(weight=2).sum().bayes.declare(edges={"weight": np.linspace(35, 175, 6)})
    assert_allclose(coarse.bayes.clr()[0], clr_of(np.maximum(coarse[0].values, 2 / 3)))


def test_edges_default_to_midpoints_with_mirrored_ends():
    declared = xr.DataArray(TABLE, {"x": [0, 1, 3, 7], "y": [0, 1, 2]}).bayes.declare()
    assert_allclose(declared.x_lower, [-0.5, 0.5, 2, 5])
    assert declared.x_upper[-1] == 9


def test_domain_on_linspace_nodes_gives_the_trapezoid_rule():
    x = np.linspace(0, 2, 9)
    density = xr.DataArray(np.exp(x**2), {"x": x}).bayes.declare(kind="density", domain=(0, 2))
    assert_allclose(density.bayes.density(), np.exp(x**2) / np.trapezoid(np.exp(x**2), x))


def test_kind_decides_what_unequal_cells_mean():
    edges = [0, 1, 3, 4, 8], [0, 1, 2, 5]
    areas = np.outer(*map(np.diff, edges))
    assert_allclose(grid(TABLE, *edges, kind=None).bayes.clr(), discrete_clr(TABLE / areas, edges))
    assert_allclose(grid(TABLE, *edges).bayes.clr(), discrete_clr(TABLE * 1.0, edges))
    with pytest.raises(ValueError, match=r"declare\(kind='counts'\)"):
        grid(TABLE / 2, *edges, kind=None).bayes.clr()


def test_the_tag_is_held_against_the_values(counts):
    with xr.set_options(keep_attrs=True):
        for wrong in (np.exp(counts.bayes.clr()), np.log(counts.bayes.density())):
            with pytest.raises(ValueError, match=r"age=15.*declare\(kind="):
                wrong.bayes.norm()


@pytest.mark.parametrize("dtype", [int, np.uint8, np.int8, np.float32, float])
def test_an_empty_cell_of_whole_counts_is_two_thirds(dtype):
    clr = xr.DataArray(np.array([0, 127, 3], dtype)).bayes.clr()
    assert_allclose(clr, clr_of([2 / 3, 127, 3]), rtol=1e-14)


@pytest.mark.parametrize(("values", "kind"), [([0, 0.4, 0.6], None), ([0, 1, 3], "density")])
def test_other_zeros_are_an_error(values, kind):
    with pytest.raises(ValueError, match=r"replace_zeros\(sample_size="):
        xr.DataArray(values).bayes.declare(kind=kind).bayes.clr()


def test_shares_with_their_sample_size_equal_the_counts(counts):
    sizes = counts.sum(["weight", "height"])
    shares = (100 * counts / sizes).bayes.replace_zeros(sample_size=sizes)
    assert_allclose(shares.bayes.clr(), counts.bayes.clr(), atol=1e-12)


def test_zero_replacements():
    table = xr.DataArray([[0, 2, 4], [8, 1, 3]])
    assert_allclose(table.bayes.replace_zeros("pseudocount", 0.5), table + 0.5)
    assert_allclose(table.bayes.replace_zeros("neighbors")[0, 0], 2 / 3 * 16 ** (1 / 3))


def test_neighbors_do_not_depend_on_the_scan_order(counts):
    table = xr.DataArray(counts[0].values)
    turned = table[::-1, ::-1].T.bayes.replace_zeros("neighbors").T[::-1, ::-1]
    assert_allclose(turned, table.bayes.replace_zeros("neighbors"))


@pytest.mark.parametrize("fill", [0, np.nan])
def test_an_empty_sample_is_nan_and_leaves_the_others(counts, fill):
    fit = counts.where(counts.age != 15, fill).bayes.smooth()
    assert fit[0].isnull().all()
    xr.testing.assert_allclose(fit[1:], counts[1:].bayes.smooth())
    for numbers in (fit.bayes.deviance(), fit.bayes.dependence()):
        assert numbers.to_dataarray().isnull().all("variable").values.tolist() == [1] + [0] * 12


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, r"fillna\(0\).*skipna=True"), (-1, "negative"), (np.inf, "infinite")],
)
def test_bad_values_name_the_variable_and_the_sample(counts, value, message, lazy):
    bad = counts.astype(float)
    bad[7, 2, 3] = value
    with pytest.raises(ValueError, match=f"'counts' at age=50 .*{message}"):
        (bad.chunk(age=3) if lazy else bad).bayes.smooth().compute()


def test_results_are_float64_and_described_and_leave_the_input(counts):
    source = counts.astype("float32").transpose("height", "age", "weight")
    source = source.assign_coords(decade=source.age // 10, survey="NHANES")
    source.encoding = {"dtype": "int16", "scale_factor": 0.1}
    before = source.copy(deep=True)
    for result in (source.bayes.clr(), source.bayes.density(), source.bayes.replace_zeros()):
        assert (result.dims, result.dtype, result.encoding) == (counts.dims, float, {})
        assert {"long_name", "units"} <= set(result.attrs)
        assert {"decade", "survey"} <= set(result.coords)
    assert source.bayes.density().units == "kg-1 cm-1"
    xr.testing.assert_identical(source, before)


def test_a_dataset_maps_over_its_densities_and_keeps_the_rest(counts, spline):
    dataset = xr.Dataset({"a": counts, "b": counts[::-1].assign_coords(age=counts.age) * 2})
    dataset["n"] = counts.sum(["weight", "height"])
    fits = dataset.bayes.smooth(method="least_squares")
    assert_allclose(fits.a, spline)
    assert fits.a_alpha == spline.alpha != fits.b_alpha
    assert_allclose(fits.n, dataset.n)
    assert "weight" not in fits.dims
    assert_allclose(dataset.bayes.distance(dataset).b, 0)
    assert_allclose(dataset[["a", "n"]].bayes.deviance().norm, counts.bayes.norm())
    with pytest.raises(ValueError, match="'a', 'b'"):
        dataset.bayes.decompose()


def through_netcdf(array, path):
    array.to_netcdf(path)
    return xr.load_dataarray(path)


# Each of these leaves every sample's density as it is, or breaks the description.
# These keep all that describes the densities, so no chain of them may be refused.
LOSSLESS = [
    lambda a: a.transpose(*a.dims[::-1]),
    lambda a: a.isel({a.dims[-1]: slice(None, None, -1)}),
    lambda a: a.rename({a.dims[0]: f"{a.dims[0]} é"}),
    lambda a: a.chunk(dict.fromkeys(a.dims, 4)),
    lambda a: a.where(a.notnull()),
    lambda a: xr.concat([a, a], "k", coords="all").isel(k=0),
    lambda a: a.to_dataset(name="v").v,
    through_netcdf,
]
CHAIN = [
    *LOSSLESS,
    lambda a: a.roll({a.dims[-1]: 2}, roll_coords=True),
    lambda a: a * 1,
    lambda a: (a + a) / 2,
    lambda a: a.drop_attrs(),
    lambda a: a.reset_coords(drop=True),
    lambda a: a.expand_dims(k=2).mean("k"),
    lambda a: a.stack(z=a.dims[:2]).unstack("z"),
]


@pytest.fixture(scope="module")
def forms(counts):
    """Each form of the same densities, with the deviances that it must keep."""
    uneven = counts[:3].bayes.declare(edges={"weight": np.geomspace(35, 175, 11)})
    arrays = [uneven, uneven.bayes.density(), uneven.bayes.clr(), uneven.bayes.smooth()]
    return [(array, np.sort(array.bayes.deviance().deviance)) for array in arrays]


@settings(max_examples=150)
@given(
    st.one_of(st.lists(st.sampled_from(steps), max_size=5) for steps in (CHAIN, LOSSLESS)),
    st.integers(0, 3),
    st.booleans(),
)
def test_after_any_chain_the_answer_is_right_or_the_error_is_ours(
    forms, tmp_path_factory, chain, which, keep_attrs
):
    array, expected = forms[which]
    with xr.set_options(keep_attrs=keep_attrs):
        for step in chain:
            extra = [tmp_path_factory.mktemp("chain") / "a.nc"] * (step is through_netcdf)
            with contextlib.suppress(ValueError, KeyError, NotImplementedError):  # xarray refuses.
                array = step(array, *extra)
        try:
            outcome = np.sort(array.bayes.deviance().deviance)
        except ValueError as error:
            outcome = str(error)
    if isinstance(outcome, str):
        assert ".bayes." in outcome
        assert not (keep_attrs and set(chain) <= set(LOSSLESS)), outcome
    else:
        assert_allclose(outcome, expected, rtol=1e-9)


MIXTURES = {
    "assigned": lambda a, b: xr.Dataset({"a": a}).assign(b=b).b,
    "joined": lambda a, b: xr.concat([a[:5], b[5:]], "age", coords="minimal", compat="override"),
    "subtracted": lambda a, b: (a - b).assign_attrs(a.attrs),
}


@pytest.mark.parametrize("mix", MIXTURES)
@pytest.mark.parametrize("other", ["uniform", np.sqrt])
def test_a_clr_does_not_take_on_another_custom_reference(counts, spline, mix, other):
    for clr in (spline, counts.bayes.clr()):
        mixed = MIXTURES[mix](*(clr.bayes.declare(reference=r) for r in ("pooled", other)))
        with pytest.raises(ValueError, match="reference"):
            mixed.bayes.norm()


def test_a_dataset_does_not_lend_its_lebesgue_scale(spline):
    both = xr.Dataset({"a": spline.bayes.declare(reference="lebesgue"), "b": spline})
    with pytest.raises(ValueError, match="reference"):
        both.b.bayes.norm()


def test_shifts_and_slices_under_a_custom_reference_are_centered_anew(counts, spline):
    pooled = spline.bayes.declare(reference="pooled")
    assert_allclose((pooled + 0.1).bayes.declare(kind="clr"), pooled, atol=1e-12)
    pooled = counts.bayes.declare(reference="pooled")
    cut = pooled.bayes.clr()[:, 2:]
    assert_allclose(cut.bayes.declare().bayes.norm(), pooled[:, 2:].bayes.norm())
