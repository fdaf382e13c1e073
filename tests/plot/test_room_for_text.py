"""Labels are printed as they are, and apart from each other."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xbayes

LABELS = {"income": "$10_$20", "$a_$b": 1}

FIGURES = {
    "corner": lambda three, two, counts: three.bayes.plot(),
    "decomposition": lambda three, two, counts: two.bayes.plot.decomposition(),
    "check": lambda three, two, counts: two.bayes.plot.check(counts),
    "facets": lambda three, two, counts: two.expand_dims(g=4).bayes.plot(col="g", size=2.2),
    "curves": lambda three, two, counts: (
        two.bayes.marginal("$x_$", "geometric").expand_dims(g=4).bayes.plot(col="g", size=2.2)
    ),
}


def fits(mean, spread, **options):
    values = np.random.default_rng(0).normal(mean, spread, (3, 500))
    rows = dict(zip(["$x_$", "y", "z"], values, strict=True))
    three = xbayes.histogram(rows, *rows, bins=6, **options).assign_coords(LABELS)
    counts = xbayes.histogram(rows, "$x_$", "y", bins=10, **options).assign_coords(LABELS)
    return three, counts.bayes.estimate(4), counts


def texts_below(ax):
    low, high = sorted(ax.get_xlim())
    ticks = [each for each in ax.get_xticklabels() if low <= each.get_position()[0] <= high]
    texts = [*ticks, ax.xaxis.label, ax.xaxis.get_offset_text()]
    return [each for each in texts if each.get_visible() and each.get_text()]


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize(
    ("mean", "spread", "scale"),
    [
        (0.0224, 1.5e-4, None),
        (0.004, 0.0087, None),
        (-0.00219, 3.6e-6, None),
        (2459000.5, 1e-4, None),
        (-3e5, 2e4, None),
        (101325, 0.5, "log"),
    ],
)
def test_no_labels_overlap(figure, mean, spread, scale):
    FIGURES[figure](*fits(mean, spread, scale=scale))
    plt.gcf().canvas.draw()
    texts = [text for ax in plt.gcf().axes for text in texts_below(ax)]
    assert len(texts) > 6
    for first, second in combinations(texts, 2):
        assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_the_title_of_a_corner_plot_stays_text():
    figure = fits(0, 1)[0].bayes.plot()
    figure.canvas.draw()
    assert figure.get_suptitle() == r"income = \$10_\$20, \$a_\$b = 1"


def test_given_ticks_stay():
    ticks = np.linspace(0.022, 0.023, 21)
    ax = fits(0.0224, 1.5e-4)[1].bayes.plot(xticks=ticks).axes
    assert ax.get_xticks().tolist() == ticks.tolist()


def test_the_count_of_ticks_can_be_set_afterward():
    ax = fits(0, 1)[1].bayes.plot(xlim=(0, 1)).axes
    ax.locator_params("x", nbins=2)
    assert ax.get_xticks().tolist() == [0, 0.5, 1]
