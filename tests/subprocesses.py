"""Code that may take its interpreter with it, in a process of its own."""

import faulthandler
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

# Each process is a fork of one that has imported these and done nothing else.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["xbayes", "dask.array", "netCDF4", "zarr", "scipy.linalg"])


def _main(code, arguments, folder):
    for descriptor, name in enumerate(["out", "err"], 1):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), descriptor)
    faulthandler.enable()
    sys.argv = ["-c", *arguments]
    exec(code, {"__name__": "__main__"})


def run_python(code, *arguments):
    """As `python -c`, without the seconds that the imports take."""
    with tempfile.TemporaryDirectory() as folder:
        process = CONTEXT.Process(target=_main, args=(code, [*map(str, arguments)], folder))
        process.start()
        process.join(300)
        status = process.exitcode
        process.kill()
        stdout, stderr = (Path(folder, name).read_text() for name in ("out", "err"))
    return SimpleNamespace(returncode=status, stdout=stdout, stderr=stderr)
