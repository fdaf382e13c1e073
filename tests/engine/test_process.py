"""The process around a fit: forks, and the memory that it may use."""

import os
import subprocess
import sys

import pytest

from xbayes.core import limits

FORK = """
import os, signal, threading
from threadpoolctl import threadpool_info
import xbayes
from xbayes.core.space.axis import Axis
from xbayes.labeled.engine import blas_threads

def threads():
    return [pool["num_threads"] for pool in threadpool_info()]

def fit():
    cache_lock = getattr(Axis.shares, "lock", threading.Lock())
    with blas_threads.one_blas_thread(), blas_threads._lock, cache_lock:
        inside.set()
        forked.wait()

density, before = xbayes.tutorial.gaussian(), threads()
inside, forked = threading.Event(), threading.Event()
threading.Thread(target=fit).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)
    density.bayes.smooth()
    os._exit(threads() != before)
forked.set()
print(os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_child_forked_during_a_fit_can_fit_and_gets_its_blas_threads_back():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    status = subprocess.check_output([sys.executable, "-c", FORK], text=True, env=environment)
    assert status.strip() == "0"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000"}),
        ("4:memory:/docker/a\n0::/", {"memory/memory.limit_in_bytes": "5000"}),
        (
            "5:cpu:/other\n4:memory:/job",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/job/memory.limit_in_bytes": "5000",
                "memory/other/memory.limit_in_bytes": "10",
            },
        ),
    ],
)
def test_a_containers_limit_is_the_memory(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits.memory(tmp_path) == 5000
    assert limits.memory(tmp_path / "no container") > 10**8


def test_a_result_is_refused_past_half_of_that_memory(counts, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 5000)
    with pytest.raises(ValueError, match=r"half of the memory, 2\.5 kB"):
        counts.bayes.clr()
