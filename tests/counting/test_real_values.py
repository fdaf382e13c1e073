"""What real columns hold: noise beside an atom, codes, heaps, whole numbers and frequencies."""

import re
import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.base import tokenize
from numpy.testing import assert_allclose, assert_array_equal

import xbayes
from xbayes import DataWarning, estimate_observations, histogram, smooth_observations

pytestmark = pytest.mark.filterwarnings("error::xbayes.DataWarning")

SIZE, RNG = 2000, np.random.default_rng(0)
DRY, WET = RNG.random(SIZE) < 0.63, 0.01 + RNG.gamma(0.7, 8, SIZE)
ANGLES, NORMAL = np.degrees(RNG.vonmises(1, 0.5, SIZE)), RNG.normal(size=SIZE)
NOISES = {
    "both sides": RNG.uniform(-1e-5, 1e-5, SIZE),
    "normal": 1e-5 * NORMAL,
    "below": -3.5e-15,
    "above": np.abs(1e-5 * NORMAL),
    "in some rows": np.where(NORMAL > 2, -1e-7, 0),
}


def regression(data, *variables, **options):
    model = xbayes.regress_observations(data, *variables, formula="z", permutations=0, **options)
    return model.compute().bayes.predict(z=0)


def table(x, **others):
    return pd.DataFrame({"x": x, "z": np.arange(len(x)) % 3 - 1.0, **others})


def chunked(frame):
    return frame.to_xarray().chunk(index=700)


FITS = [estimate_observations, regression]
CALLS = [histogram, smooth_observations, *FITS]
FORMS = [pd.DataFrame, chunked, partial(dd.from_pandas, npartitions=3)]


def at_zero(result):
    return float(result.bayes.probability(x=(0, 0)))


def follow(message):
    """The options that a message gives, as they would be pasted."""
    typed = re.search(r"(?:Consider|Use) (\w+=\{.*?[}'])(?:\. | to )", str(message))[1]
    return eval(f"dict({typed})")


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("form", FORMS)
def test_noise_beside_an_atom_counts_to_it_in_every_call(call, form):
    data = form(table(np.where(DRY, NOISES["both sides"], WET)))
    result = call(data, "x", atoms=0, scale="log")
    assert at_zero(result) == pytest.approx(DRY.mean(), abs=0.003)
    assert at_zero(histogram(data, "x", like=result)) == pytest.approx(DRY.mean())


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("unit", [1, 1 / 86400])
@pytest.mark.parametrize("scale", ["log", "sqrt", None])
@pytest.mark.parametrize("domain", [None, (0, None), (0, 100)])
def test_noise_of_any_kind_counts_to_its_atom(noise, unit, scale, domain):
    rain = (np.where(DRY, noise, WET) * unit).astype("f4")
    counts = histogram({"x": rain}, "x", atoms=0, scale=scale, domain=domain)
    assert (counts[0], counts.sum()) == (DRY.sum(), SIZE)


def test_noise_counts_to_an_upper_atom_and_to_a_pole():
    humidity = np.where(DRY, 100 + NOISES["normal"], 100 - WET)
    assert histogram({"x": humidity}, "x", atoms=100)[-1] == DRY.sum()
    wind = {"x": np.where(DRY, NOISES["normal"], WET), "d": np.where(DRY, np.nan, ANGLES)}
    assert histogram(wind, "x", "d", atoms={"x": 0}, period={"d": 360})[0].sum() == DRY.sum()


def test_lazy_noise_needs_no_look_at_the_data_where_the_domain_starts_above_it(no_compute):
    data = chunked(table(np.where(DRY, NOISES["normal"], WET)))
    with no_compute():
        counts = histogram(data, "x", atoms=0, scale="log", domain=(0.01, 100))
    assert counts[0] == DRY.sum()


@pytest.mark.parametrize(
    "values",
    [
        RNG.gamma(0.1, 8, SIZE),
        RNG.lognormal(0, 5, SIZE),
        RNG.lognormal(0, 0.3, SIZE) * np.where(NORMAL > 0, 1e-3, 1),
        np.where(NORMAL > 1, 1, 1e5 * WET),
        np.where(NORMAL > 0, 1e20, WET / 1000),
    ],
)
def test_small_values_are_no_noise(values):
    with warnings.catch_warnings(action="ignore"):
        counts = histogram({"x": np.where(DRY, 0, values)}, "x", atoms=0, scale="log")
    assert counts[0] == DRY.sum()


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("scale", ["log", None])
def test_the_advice_for_truly_negative_values_keeps_them(call, scale):
    data = table(np.where(DRY, np.where(NORMAL > 1, -NORMAL, NOISES["normal"]), WET))
    with pytest.raises(ValueError, match="outside='clip'") as error:
        call(data, "x", atoms=0, scale=scale)
    result = call(data, "x", atoms=0, scale=scale, **follow(error.value))
    assert at_zero(result) == pytest.approx(DRY.mean(), abs=0.003)


def test_a_code_of_minus_one_is_no_noise_and_a_given_domain_names_the_remedy_too():
    data = {"x": np.where(DRY, -1, 1e5 * WET)}
    with pytest.raises(ValueError, match="runs from -1"):
        histogram(data, "x", atoms=0)
    options = {"atoms": 0, "scale": "log", "domain": (100, 1e7)}
    with pytest.raises(ValueError, match=r"value -1.*outside='clip'"):
        histogram(data, "x", **options)
    assert histogram(data, "x", **options, outside="clip")[0] == DRY.sum()


def test_noise_around_zero_becomes_an_atom_at_zero():
    data = {"x": np.where(DRY, NOISES["both sides"], WET)}
    for found in estimate_observations(data, "x"), histogram(data, "x", scale="log"):
        assert_allclose(found.bayes.probability(x=(0, 0)), DRY.mean(), atol=0.002)
    with pytest.raises(ValueError, match=r"atoms=\{'x': 0\}"):
        histogram(data, "x", scale="log", atoms=())


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("form", FORMS[:2])
def test_a_code_among_directions_is_named_in_every_call(call, form):
    clean = call(form(table(np.where(NORMAL > 2, np.nan, ANGLES))), "x", period=360)
    for options in {"period": 360}, {"like": clean}:
        with pytest.warns(DataWarning, match="'x' has the value 999,.*NaN"):
            call(form(table(np.where(NORMAL > 2, 999, ANGLES))), "x", **options).compute()


@pytest.mark.parametrize(
    ("values", "period", "codes"),
    [
        (ANGLES % 360, 360, [-9999]),
        (ANGLES % 360, 360, [-99] * 9),
        (ANGLES.round(-1) % 360, 360, [888, 999]),
        (np.radians(ANGLES), 2 * np.pi, [9.99]),
        (np.arange(SIZE) % 24, 24, [99]),
    ],
)
def test_other_codes_are_named_too(values, period, codes):
    with pytest.warns(DataWarning, match=" and ".join(map(str, sorted(set(codes))))):
        histogram({"x": np.append(values, codes)}, "x", period=period)


@pytest.mark.parametrize(
    "values",
    [ANGLES, 5 * ANGLES, ANGLES % 360 + 0.5, ANGLES.round(-1) + 185, 7.0 * np.arange(SIZE)],
)
def test_angles_that_need_wrapping_are_no_codes(values):
    assert histogram({"x": values}, "x", period=360).sum() == SIZE


@pytest.mark.parametrize("form", FORMS[:2])
def test_the_direction_of_a_calm_may_be_a_code(form):
    wind = form(table(np.where(DRY, 0, WET), d=np.where(DRY, 999, ANGLES)))
    options = {"atoms": {"x": 0}, "period": {"d": 360}, "domain": {"x": (0.01, 99), "d": (0, 360)}}
    assert histogram(wind, "x", "d", **options)[0].sum() == DRY.sum()


def test_a_period_starts_at_zero_and_notes_where_its_rows_do():
    counts = histogram({"x": ANGLES}, "x", period=360)
    assert (counts.x_lower[0], counts.x.attrs["xbayes_start"]) == (0, -180)
    fit = estimate_observations({"x": ANGLES}, "x", like=counts.bayes.smooth())
    assert fit.x_basis.attrs["xbayes_start"] == -180
    assert "xbayes_start" not in histogram({"x": ANGLES % 360}, "x", period=360).x.attrs


@pytest.mark.parametrize("call", FITS)
@pytest.mark.parametrize("form", FORMS[:2])
def test_counted_values_name_sum_and_with_it_give_the_fit_of_their_rows(call, form):
    rows = table(np.random.default_rng(0).normal(30, 5, 20_000).round())
    counted = form(rows.value_counts().reset_index())
    with pytest.warns(DataWarning, match="sample_size='sum'"):
        call(counted, "x", weights="count")
    fit = call(counted, "x", weights="count", sample_size="sum")
    xr.testing.assert_allclose(fit, call(rows, "x"), atol=1e-3)


def test_a_table_of_large_counts_names_sum_but_survey_weights_are_silent():
    counted = {"x": np.arange(20, 60), "n": 1000 + 7 * np.arange(40)}
    for weights in counted["n"], counted["n"] / counted["n"].sum():
        with pytest.warns(DataWarning, match=r"sample_size='sum'.*a number as sample_size"):
            estimate_observations(counted, "x", weights=weights)
    weights = 1 + np.arange(SIZE) % 5
    with pytest.warns(DataWarning, match="divide them by their sum"):
        estimate_observations({"x": NORMAL}, "x", weights=weights)
    estimate_observations({"x": NORMAL}, "x", weights=weights / weights.sum())
    few = xbayes.tutorial.nhanes()[:100]
    estimate_observations(few, "weight", "height", weights=500 + np.arange(100))
    for x in NORMAL, NORMAL.round(1):
        estimate_observations({"x": x}, "x", weights=500 + np.arange(SIZE))


@pytest.mark.parametrize("call", FITS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.filterwarnings("ignore::xbayes.FitWarning")
def test_a_heap_with_a_few_values_beyond_is_named_with_a_remedy_that_works(call, sign):
    rng = np.random.default_rng(0)
    incomes = rng.lognormal(10, 0.7, SIZE) * rng.choice([1, 0, -0.1], SIZE, p=[0.927, 0.07, 0.003])
    data = table(sign * incomes + 0, y=NORMAL)
    with pytest.warns(DataWarning, match="^'x' has [67]% of its values at 0") as caught:
        call(data, "y", "x", knots=5)
    fit = call(data, "y", "x", knots=5, **follow(caught[0].message))
    assert at_zero(fit) == pytest.approx(np.mean(incomes <= 0), abs=0.003)


def test_a_heap_amid_the_values_is_named():
    values = np.where(DRY, 0, NORMAL)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate_observations({"x": values}, "x")
    assert re.search("6.% of its values at 0.*fit the other rows", str(caught[0].message))
    assert estimate_observations({"x": values[~DRY]}, "x").bayes.cdf(x=0) == pytest.approx(0.5, 0.1)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("form", FORMS[:2])
def test_an_open_end_is_chosen_from_the_data(call, form):
    def ends(values, **options):
        result = call(form(table(values)), "x", outside="drop", **options)
        dim = result.dims[-1]
        return result[f"{dim}_lower"][0].item(), result[f"{dim}_upper"][-1].item()

    low, high = ends(NORMAL + 9)
    assert ends(NORMAL + 9, domain=(0, None)) == (0, high)
    assert ends(NORMAL + 9, domain={"x": (None, 20)}) == (low, 20)
    start, end = ends(NORMAL, domain=(None, 1))
    assert (start <= NORMAL.min(), end) == (True, 1)


def test_open_ends_of_periods_edges_and_grids():
    data = {"x": ANGLES}
    for domain in (-180, None), (None, 180):
        counts = histogram(data, "x", period=360, domain=domain, bins=4)
        assert_array_equal(counts, np.histogram(ANGLES, 4, (-180, 180))[0])
    assert histogram({"x": WET}, "x", scale="log", domain=(0, None)).x_lower[0] == WET.min()
    assert histogram(data, "x", bins=[-180, 0, 180], domain=(None, 180)).sum() == SIZE
    grid = xr.DataArray([1, 2, 3], {"x": [1.0, 2, 3]}).bayes.declare(domain=(0, None))
    assert (grid.x_lower[0], grid.x_upper[-1]) == (0, 3.5)
    with pytest.raises(ValueError, match="all outside its domain"):
        histogram(data, "x", domain=(200, None))
    with pytest.raises(ValueError, match="or None"):
        histogram(data, "x", domain=(0, np.inf))


@pytest.mark.parametrize("call", [smooth_observations, *FITS])
@pytest.mark.parametrize(("step", "at"), [(1, 1.5), (0.5, 0.75)])
def test_a_question_in_the_middle_of_a_step_is_told_where_to_ask(call, step, at):
    data = table(step * np.random.default_rng(0).poisson(2, 5000))
    fit = call(data, "x")
    assert_allclose(fit.bayes.cdf(x=at), np.mean(data.x <= step), atol=0.01)
    for ask in lambda: fit.bayes.cdf(x=step), lambda: fit.bayes.probability(x=(None, step)):
        with pytest.warns(DataWarning, match=f"{step} or less, ask at {at}") as caught:
            ask()
        assert len(caught) == 1


def test_the_tutorials_wind_rose_is_silent():
    options = {"atoms": {"speed": 0}, "period": {"direction": 360}}
    assert smooth_observations(xbayes.tutorial.weather(), "speed", "direction", **options).ndim == 2


ROWS = chunked(table(NORMAL, w=WET, g=np.arange(SIZE) % 4))
COUNTS = histogram(ROWS.compute(), "x", by="g").chunk(g=2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: histogram(ROWS, "x"),
        lambda: estimate_observations(ROWS, "x", by="g", weights="w", sample_size="serial"),
        lambda: xbayes.regress_observations(ROWS, "x", formula="z", permutations=0),
        lambda: COUNTS.bayes.smooth(),
        lambda: COUNTS.bayes.estimate(),
        lambda: COUNTS.bayes.estimate(pool=True, full=True),
        lambda: COUNTS.bayes.regress("g", permutations=0),
        lambda: COUNTS.bayes.regress("g", permutations=0, method="likelihood"),
        lambda: COUNTS.bayes.pca("g", 2, method="likelihood"),
    ],
)
def test_equal_lazy_fits_have_equal_tokens(call):
    assert tokenize(call()) == tokenize(call())
