"""Whole fits of published PEtab problems, against our own other ways and what their users pick.

PETAB_PROBLEMS is the folder of the problems. A sampler is left out if it lacks what it needs:

release_1   PLAIN_MODEL, a Python file whose ``build(yaml)`` gives the model through that
            release's names. All of our own fits then use that model.
pypesto     AMICI_PYTHON, a Python that has pyPESTO and AMICI. AMICI_MODELS may keep the builds.
nautilus    nautilus-sampler, installed here.

The slow problems run only when they are named with --problems.
"""

import os
from importlib.util import find_spec

import numpy as np

from .isolation import Job
from .petab_problems import yaml_of
from .summaries import column, median, rms
from .tables import table, unfinished

# Each one's name, its log evidence where independent samplers agree on it, and our seeds.
PROBLEMS = {
    "boehm": ("Boehm_JProteomeRes2014", -169.82, 10),
    "bruno": ("Bruno_JExpBot2016", -19.28, 10),
    "rahman": ("Rahman_MBS2016", -33.3, 10),
    "crauste": ("Crauste_CellSystems2017", np.nan, 1),
}
SLOW_PROBLEMS = {
    name.split("_")[0].lower(): (name, np.nan, 2)
    for name in (
        "Blasi_CellSystems2016",
        "Brannmark_JBC2010",
        "Elowitz_Nature2000",
        "Fujita_SciSignal2010",
        "Sneyd_PNAS2002",
    )
}
# Each one's label, its allowance in seconds, and the problems that it is run on.
SAMPLERS = {
    "search": ("`MMALAKernel`", 900, [*PROBLEMS, *SLOW_PROBLEMS]),
    "plain_path": ("`MMALAKernel`, `search=False`", 300, ["boehm", "bruno", "rahman"]),
    "random_walk": ("`RandomWalkKernel`", 300, ["boehm", "bruno", "rahman"]),
    "release_1": ("Release 1's `MMALAKernel`", 600, [*PROBLEMS]),
    "pypesto": ("pyPESTO's parallel tempering, AMICI", 600, ["boehm", "rahman"]),
    "nautilus": ("nautilus, our likelihood", 600, ["boehm", "rahman"]),
}
_SET_UP = 120  # seconds for a peer, on top of its allowance


def jobs(options):
    present = {
        "release_1": "PLAIN_MODEL" in os.environ,
        "pypesto": "AMICI_PYTHON" in os.environ,
        "nautilus": find_spec("nautilus") is not None,
    }
    problems = PROBLEMS | {k: x for k, x in SLOW_PROBLEMS.items() if k in (options.problems or ())}
    for key, (name, _, seeds) in problems.items():
        path = yaml_of(name)
        if not path.exists() or (options.quick and key != "rahman"):
            continue
        for sampler, (_, seconds, keys) in SAMPLERS.items():
            if not (key in keys and options.wanted(key, sampler) and present.get(sampler, True)):
                continue
            cap, arguments = seconds * options.patience, {"path": str(path)}
            if sampler in ("pypesto", "nautilus"):
                arguments["seconds"] = 5 if options.quick else cap
                target, cap = sampler, cap + _SET_UP
            else:
                count = seeds if sampler == "search" and not options.quick else 1
                arguments |= {"sampler": sampler, "seeds": count, "is_plain": key in PROBLEMS}
                arguments["draws"] = 200 if options.quick else 1000
                target = sampler if sampler == "release_1" else "ours"
            yield Job([f"{key}/{sampler}"], f"published_fits.{target}", arguments, cap)


def published_table(results):
    rows, entries = [], results["published"]
    for key, (_, truth, _) in (PROBLEMS | SLOW_PROBLEMS).items():
        ours = column(entries[f"{key}/search"], "seconds") if f"{key}/search" in entries else []
        for sampler, (label, _, _) in SAMPLERS.items():
            entry = entries.get(f"{key}/{sampler}")
            if entry is None:
                continue
            records = entry["records"]
            if not records:
                rows.append([key.title(), label, unfinished(entry), *[np.nan] * 4])
                continue
            seconds = [record["seconds"] for record in records]
            found = np.array([record["log_evidence"] for record in records])
            span = " to ".join(dict.fromkeys(f"{x:.2f}" for x in (found.min(), found.max())))
            warned = [bool(record["warnings"]) for record in records if "warnings" in record]
            ratio = seconds[0] / ours[0] if len(ours) else np.nan
            times = f"{seconds[0]:.1f}" + f" ({median(seconds[1:]):.1f})" * (len(seconds) > 1)
            share = f"{sum(warned)} of {len(warned)}" if warned else np.nan
            rows.append([key.title(), label, times, ratio, span, rms(found - truth), share])
    header = ["Problem", "Sampler", "First fit (later ones), s", "Against ours", "Log evidence"]
    return table([*header, "Its error", "Runs that warn"], rows)
