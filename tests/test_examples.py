"""The scripts and the pages' code, run as a user would."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import xbayes

ROOT = Path(__file__).parent.parent


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def script(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *args])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    return script


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_anthropometry_prints_the_datas_medians_and_a_table_in_which_pythagoras_holds(
    run, capsys, people
):
    run("anthropometry.py")
    first, second = (
        [line for line in part.splitlines() if line[:1].isdigit()]
        for part in capsys.readouterr().out.split("Table 2")
    )
    youngest, *medians = np.loadtxt(first).T[:3]
    observed = people.groupby(youngest.searchsorted(people.age, "right"))[["weight", "height"]]
    assert_allclose(np.transpose(medians), observed.median(), atol=1.5)
    age, norm, independent, interaction, _, share = np.loadtxt(second).T
    assert age.tolist() == list(range(15, 80, 5))
    assert_allclose(norm, np.hypot(independent, interaction), atol=2e-3)
    assert_allclose(share, (interaction / norm) ** 2, atol=1e-3)
    assert Path("output/parts.png").exists()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_gridded_recovers_the_simulated_chance_of_hot_dry_days(run, on_cluster):
    if on_cluster:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
        with LocalCluster(**options) as cluster:
            run("gridded.py", "--size", "5", "--scheduler", cluster.scheduler_address)
    else:
        run("gridded.py", "--size", "5")
    with xbayes.open_archive("output/gridded.nc") as stored:
        found = stored.coefficients.bayes.probability(temperature=(25, None), rain=(0, 0))
    # Hot and dry is a quadrant of two standard normal variables with the correlation 0.6.
    hot = (22 + 2 * (found.month - 6) - (found.lat - 45) / 4 - 25) / 3
    corners = np.stack(xr.broadcast(found, hot, (found.lon - 15) / 40)[1:], axis=-1)
    expected = multivariate_normal(cov=[[1, 0.6], [0.6, 1]], seed=0).cdf(corners)
    assert 0 < found.count() < found.size
    assert abs(found - expected).max() < 0.058  # 3.5 standard errors at 900 days.


def test_the_readme_runs_and_the_format_page_reads_its_archive(run):
    names = {}
    exec("\n".join([*python_blocks("README.md"), python_blocks("docs/archives.md")[-1]]), names)
    assert_allclose(names["value"], names["fit"][0].bayes.evaluate(weight=70, height=170))
