"""Send seeded edits of a regression's archive through `open_archive` and `predict`.

Usage: edited_archives.py FOLDER [EDITS [SEED]]. It is a script, so that its memory can be measured
and a crash or an endless loop stays its own. It fails on a wrong result, on any error but
ValueError, and past the limits below.
"""

import json
import math
import random
import resource
import shutil
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

import xbayes

CPU_SECONDS, MEGABYTES = 2, 500
AT = {"mean age": 33.0, "sex": "m", "year": 2003}
SIZES = [0, 1, 2, 7, 30_000, 10**6, 10**7, 10**10]
VALUES = [
    *("", "?", "1", "clr clr", "a" * 10**6, "[" * 10**5, "null", "{}", "[[1, 2]]", '[["age"]]'),
    *(0, -1, 3, 1.5, math.nan, 10**18, [1, 2], ["a", "b"]),
    *('{"ordered": 1}', '{"closed": "left"}', '{"level": "a"}', '{"zone": "../a"}', '{"date": 1}'),
    *('{"period": 7}', '{"ordered": 1, "categories": "span"}', '{"closed": 0, "right": "span"}'),
    '[["a", {"array": ["f8", [100000, 100000], []]}]]',
    '[["dtype", "json"]]',
    "I(year + 9**9**9**9)",
    "bs(year, df=10**9)",
    "I(year + len('`') + exit(3) + len('`'))",
]
OWN_KEYS = [
    *("format", "kind", "ndim", "axis", "size", "reference", "formula", "history", "added"),
    *("bounds", "codec", "names", "attrs", "values", "undecoded", "files", "axis_options"),
    "checksum",
]
KEYS = ["levels", "bounds", "coordinates", "units", "calendar", *(f"xbayes_{k}" for k in OWN_KEYS)]


def regression():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=3000), "y": rng.normal(size=3000), "s": np.arange(3000) % 8}
    spline = xbayes.histogram(data, "x", "y", by="s", bins=6).bayes.smooth(knots=3)
    labels = {
        "mean age": rng.uniform(20, 70, 8),
        "sex": pd.Categorical(list("fm") * 4),
        "year": 2000 + np.arange(8),
        "span": pd.Categorical(pd.interval_range(0, 8)),
    }
    spline = spline.assign_coords({name: ("s", values) for name, values in labels.items()})
    result = spline.bayes.regress("center(`mean age`) + sex + center(year)", permutations=0)
    return result[["beta"]].assign_coords(result.coords)


def edit_attribute(attrs, rng):
    own = [key for key in KEYS if key in attrs]
    key = rng.choice(own if own and rng.random() < 0.7 else KEYS)
    if rng.random() < 0.15:
        attrs.pop(key, None)
    else:
        attrs[key] = rng.choice(VALUES)
    return f"{key}={attrs.get(key)!r:.60}"


def edit_file(source, path, rng):
    """Copy a file with one attribute changed, or with one dim declared at another size."""
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(path, "w") as new:
        sizes = {name: len(dim) for name, dim in old.dimensions.items()}
        attrs = {name: dict(vars(each)) for name, each in {"/": old, **old.variables}.items()}
        if rng.random() < 0.3:
            name = rng.choice(list(sizes))
            edit = sizes[name] = rng.choice(SIZES)
        else:
            name = rng.choice(["/", "beta"] * 3 + list(attrs))
            edit = edit_attribute(attrs[name], rng)
        for dim, size in sizes.items():
            new.createDimension(dim, size)
        new.setncatts(attrs["/"])
        for key, variable in old.variables.items():
            fill, dims = attrs[key].pop("_FillValue", None), variable.dimensions
            shape = [max(1, min(len(old.dimensions[dim]), sizes[dim])) for dim in dims]
            options = {"zlib": True, "chunksizes": shape} if dims else {}
            copy = new.createVariable(key, variable.dtype, dims, fill_value=fill, **options)
            variable.set_auto_chartostring(False)
            variable.set_auto_mask(False)
            if all(sizes[dim] for dim in dims):
                copy[tuple(map(slice, shape))] = variable[tuple(map(slice, shape))]
            copy.setncatts(attrs[key])
    return f"{name}: {edit}"


def edit_store(source, path, rng):
    """Copy a store with one attribute changed, or with one dim declared at another size."""
    shutil.copytree(source, path)
    nodes = {file: json.loads(file.read_text()) for file in sorted(path.rglob("zarr.json"))}
    if rng.random() < 0.3:
        dims = sorted({dim for node in nodes.values() for dim in node.get("dimension_names") or ()})
        name, edit, one_chunk = rng.choice(dims), rng.choice(SIZES), rng.random() < 0.5
        for node in nodes.values():
            if name in (own := node.get("dimension_names") or ()):
                node["shape"][own.index(name)] = edit
                if one_chunk:
                    node["chunk_grid"]["configuration"]["chunk_shape"][own.index(name)] = edit
    else:
        name = rng.choice([path / "zarr.json", path / "beta/zarr.json"] * 3 + list(nodes))
        edit = edit_attribute(nodes[name]["attributes"], rng)
    for file, node in nodes.items():
        file.write_text(json.dumps(node))
    return f"{name}: {edit}"


def outcome(path, expected):
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # Its signal ends the process.
    try:
        with xbayes.open_archive(path) as stored:
            predicted = stored.bayes.predict(AT).values
    except ValueError:
        return "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    np.testing.assert_allclose(predicted, expected, atol=1e-12)
    return "right"


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main(folder, edits=80, seed=0):
    warnings.simplefilter("ignore")
    result, rng, outcomes = regression(), random.Random(int(seed)), Counter()
    expected = result.bayes.predict(AT).values
    for suffix in ("nc", "zarr"):
        result.bayes.save(Path(folder, f"valid.{suffix}"))
    before = peak_megabytes()
    for i in range(int(edits)):
        suffix, edit = ("nc", edit_file) if i % 4 else ("zarr", edit_store)
        path = Path(folder, f"{i}.{suffix}")
        print(i, edit(Path(folder, f"valid.{suffix}"), path, rng), file=sys.stderr)
        outcomes[outcome(path, expected)] += 1
        assert peak_megabytes() - before < MEGABYTES
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
