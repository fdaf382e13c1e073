"""Mapping a model's days onto observed ones, beside xsdba's MBCn and dOTC.

Each method learns from even years, season by season, and adjusts the odd ones. It is judged by the
energy distance from the observed days of those years, in standard deviations of each variable.
"""

import time
import warnings

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits
from timing import report

import xbayes

NAMES, YEARS, TRACE = ("tasmax", "pr"), 60, 0.01
OPTIONS = {"dim": "time", "by": "time.season", "atoms": {"pr": 0}, "scale": {"pr": "log"}}


def simulate(rng, dry, warmth, shape, coupling):
    """Days whose rain comes with warmth in winter and with cold in summer, if `coupling` is 1."""
    days = xr.date_range("1951", periods=365 * YEARS, calendar="noleap", use_cftime=True)
    winter, (own, wetness) = (
        np.cos(2 * np.pi * days.dayofyear / 365),
        rng.normal(size=(2, len(days))),
    )
    share = (stats.norm.cdf(wetness) - dry) / (1 - dry)
    pr = stats.gamma.ppf(share.clip(0), shape, scale=5 / shape)
    anomaly = own * (1 - 0.25 * coupling * np.tanh(wetness)) + 0.2 * coupling * own**2
    tasmax = warmth - 9 * winter + 3 * (anomaly + 0.8 * coupling * winter * wetness)
    variables = {"tasmax": (tasmax, "degC"), "pr": (pr * (pr > TRACE), "mm/d")}
    return xr.Dataset(
        {k: ("time", v, {"units": u}) for k, (v, u) in variables.items()}, {"time": days}
    )


def by_xbayes(seen, past, future):
    observed, modeled = (
        xbayes.estimate_observations(each, *NAMES, **OPTIONS) for each in (seen, past)
    )
    ranks = modeled.bayes.rosenblatt(future, by="time.season", seed=0)
    return observed.bayes.inverse_rosenblatt(ranks, by="time.season")


def by_xsdba(adjust):
    """Run a method on each season, as one series without gaps."""

    def run(seen, past, future):
        import xsdba

        adjusted = future.copy(deep=True)
        for season in np.unique(future.time.dt.season):
            own = [
                each.sel(time=each.time.dt.season == season).dropna("time")
                for each in (seen, past, future)
            ]
            length = min(each.sizes["time"] for each in own[:2])
            days = xr.date_range(
                "2001", periods=own[2].sizes["time"], calendar="noleap", use_cftime=True
            )
            ref, hist, sim = (
                xsdba.stack_variables(
                    each.isel(
                        time=np.arange(len(days)) % length if i < 2 else slice(None)
                    ).assign_coords(time=days)
                )
                for i, each in enumerate(own)
            )
            found = adjust(xsdba, ref, hist, sim)
            for name in NAMES:
                adjusted[name].loc[{"time": own[2].time}] = found.sel(multivar=name).values
        return adjusted.assign(pr=adjusted.pr.clip(0))

    return run


def mbcn(xsdba, ref, hist, sim):
    trace = f"{TRACE} mm/d"
    wet = {"kind": "*", "jitter_under_thresh_value": trace, "adapt_freq_thresh": "0.1 mm/d"}
    trained = xsdba.MBCn.train(
        ref, hist, base_kws={"nquantiles": 50, "group": "time"}, n_iter=20, n_escore=-1
    )
    return trained.adjust(
        sim=sim, ref=ref, hist=hist, base_kws_vars={"pr": wet, "tasmax": {"kind": "+"}}
    )


def dotc(xsdba, ref, hist, sim):
    return xsdba.dOTC.adjust(ref, hist, sim, kind={"pr": "*"}, adapt_freq_thresh={"pr": "0.1 mm/d"})


METHODS = {"xbayes": by_xbayes, "MBCn": by_xsdba(mbcn), "dOTC": by_xsdba(dotc)}


def energy_distance(found, seen):
    """Székely's, as the mean over the seasons."""
    distances = []
    for season in np.unique(seen.time.dt.season):
        a, b = (
            each[list(NAMES)]
            .sel(time=each.time.dt.season == season)
            .dropna("time")
            .to_dataarray()
            .T.values
            for each in (found, seen)
        )
        a, b = a / b.std(axis=0), b / b.std(axis=0)
        distances.append(2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean())
    return np.mean(distances)


def compare(name, observed, model, parity=0):
    """Each method's distance and CPU seconds."""
    is_learned = observed.time.dt.year % 2 == parity
    seen, past, future = (
        observed.sel(time=is_learned),
        model.sel(time=is_learned),
        model.sel(time=~is_learned),
    )
    truth, found = observed.sel(time=~is_learned), {}
    report(f"{name}: distance of the model as it is", energy_distance(future, truth))
    for method, adjust in METHODS.items():
        start = time.process_time()
        adjusted = adjust(seen, past, future)
        seconds, distance = time.process_time() - start, energy_distance(adjusted, truth)
        report(f"{name}: distance after {method}, in {seconds:.1f} s", distance)
        found[method] = distance
    return found


def conclude(cases):
    for method in "MBCn", "dOTC":
        ratio = stats.gmean([each["xbayes"] / each[method] for each in cases])
        report(f"distance over that of {method}, geometric mean", ratio)


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    CLIMATES = {
        "drizzle": ((0.5, 12, 0.7, 1), (0.1, 14, 1.0, 0.3)),
        "too dry": ((0.3, 5, 0.9, 1), (0.5, 2, 0.6, -0.3)),
    }
    conclude(
        [compare(name, *(simulate(rng, *each) for each in pair)) for name, pair in CLIMATES.items()]
    )
