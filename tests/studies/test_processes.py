"""Studies in other processes, on loopback: with several devices, on Dask, and killed midway."""

import contextlib
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tsjax

PATIENCE = 300  # seconds, before a test that hangs is failed

ON_THREE_DEVICES = """
import sys, time, jax, tsjax

places = tsjax.studies.replicate(lambda key: jax.lax.axis_index("lanes"), 12)
print(places.tolist(), flush=True)
tsjax.study(
    tsjax.VasicekFamily(), observations=240, maturities="3M,1Y,5Y,10Y", replications=10_000,
    batch_size=6, width=1, out=sys.argv[1],
)
"""


@contextlib.contextmanager
def python(*arguments, **variables):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, env=os.environ | cache | variables, stdout=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_study_on_three_devices_is_killed_and_resumes_on_one(vasicek_study, reference, tmp_path):
    def saved():
        return {file: file.stat().st_mtime_ns for file in tmp_path.glob("batches/*.parquet")}

    with python("-c", ON_THREE_DEVICES, tmp_path, JAX_NUM_CPU_DEVICES="3") as process:
        assert np.bincount(json.loads(process.stdout.readline())).tolist() == [4, 4, 4]
        wait_until(lambda: len(saved()) >= 2, process)
    before = saved()
    assert 12 <= tsjax.Study.load(tmp_path).replications < 64

    resumed = vasicek_study(replications=64, out=tmp_path)
    assert before.items() < saved().items()
    gaps = (resumed.estimates() - reference.estimates()) / reference.standard_errors()
    assert resumed.replications == 64 and np.max(np.abs(gaps.to_numpy())) < 1e-3
    assert_allclose(resumed.standard_errors(), reference.standard_errors(), 1e-3)


@pytest.mark.slow
def test_a_dask_study_survives_the_death_of_a_worker(vasicek_study, reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    file = tmp_path / "scheduler.json"
    common = "--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard"
    common += "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(
            python("-m", "distributed.cli.dask_scheduler", *common, "--port", 0)
        )
        wait_until(file.exists, scheduler)
        alone = "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path
        workers = {
            name: stack.enter_context(
                python("-m", "distributed.cli.dask_worker", *common, *alone, "--name", name)
            )
            for name in "ab"
        }
        client = stack.enter_context(distributed.Client(scheduler_file=file, set_as_default=False))
        client.wait_for_workers(2, PATIENCE)
        victim = next(
            w for w, info in client.scheduler_info()["workers"].items() if info["name"] == "a"
        )
        killed_at = []

        def kill_when_busy(line):
            if "left" in line and not killed_at and client.processing()[victim]:
                workers["a"].kill()
                killed_at.append(line)

        address = client.scheduler.address
        found = vasicek_study(
            replications=64, batch_size=4, scheduler=address, progress=kill_when_busy
        )
        assert killed_at and victim not in client.nthreads()
        assert_frame_equal(found.records, reference.records)
        assert_frame_equal(
            vasicek_study(replications=3, scheduler=client).records, reference.records[:3]
        )


def test_a_scheduler_that_is_no_address_is_refused(vasicek_study):
    pytest.importorskip("distributed")
    with pytest.raises(tsjax.InputError, match="Cannot reach a Dask scheduler"):
        vasicek_study(scheduler=8786)
