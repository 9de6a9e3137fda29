"""Running a job in a new process, under a time cap, and watching its memory.

A job is a generator of records. Each is written as it comes, so a job that is killed keeps them.
"""

import importlib
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import psutil

ROOT = Path(__file__).parents[1]
POLL = 0.25


@dataclass
class Job:
    """``target`` is "module.function". A job with several ``keys`` names one in each record."""

    keys: list[str]
    target: str
    arguments: dict
    cap: float
    cores: int = 1
    empty_caches: bool = False


def elapsed():
    """Within a job, the seconds since its process was launched."""
    return time.time() - float(os.environ["BENCHMARK_LAUNCH"])


def note(record):
    """Within a job, store a record."""
    with open(os.environ["BENCHMARK_RECORDS"], "a") as file:
        file.write(json.dumps(record, default=float) + "\n")


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def watch(job):
    """Yield the job's result so far whenever it grows, and once more at the end."""
    with tempfile.TemporaryDirectory(prefix="igsmc-job-") as name:
        folder = Path(name)
        (folder / "job").write_bytes(cloudpickle.dumps((job.target, job.arguments)))
        (folder / "records").touch()
        result = {"outcome": "cut off", "cap": job.cap, "megabytes": 0, "records": []}

        def read():
            lines = (folder / "records").read_text().split("\n")[:-1]
            known, result["records"] = len(result["records"]), [json.loads(x) for x in lines]
            return len(lines) > known

        start = time.monotonic()
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, name, str(job.cores)],
                cwd=ROOT,
                env=_environment(job, folder),
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            while process.poll() is None and time.monotonic() - start < job.cap:
                result["megabytes"] = max(result["megabytes"], _megabytes(process.pid))
                if read():
                    yield result
                time.sleep(POLL)
            outcome = {None: "over", 0: "done"}.get(process.poll(), "failed")
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        read()
        if outcome == "failed":
            print((folder / "log").read_text()[-3000:], file=sys.stderr)
        yield result | {"outcome": outcome, "seconds": time.monotonic() - start}


def caches_in(folder):
    """The environment variables that keep a process from any compiled code outside the folder."""
    flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={Path(folder, 'pytensor')}"]
    return {
        "PYTENSOR_FLAGS": ",".join(filter(None, flags)),
        "NUMBA_CACHE_DIR": str(Path(folder, "numba")),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }


def _environment(job, folder):
    added = {"BENCHMARK_LAUNCH": str(time.time()), "TMPDIR": str(folder)}
    added["BENCHMARK_RECORDS"] = str(folder / "records")
    added |= {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    added |= {"JAX_ENABLE_X64": "true", "JAX_NUM_CPU_DEVICES": str(job.cores)}
    if job.empty_caches:
        added |= caches_in(folder)
    return os.environ | added


def _megabytes(pid):
    """Pages that forked workers share are counted once, where the system can tell."""
    total = 0
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                info = process.memory_full_info()
                total += getattr(info, "pss", info.rss)
    return round(total / 1e6)


def _work(folder, cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])
    target, arguments = pickle.loads((folder / "job").read_bytes())
    module, function = target.split(".")
    records = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**arguments)
    for record in records:
        note(record)


if __name__ == "__main__":
    _work(Path(sys.argv[1]), int(sys.argv[2]))
