"""Recompute stored answers: ``python -m tests.catalogue.make_references [names]``."""

import json
import sys

import numpy as np

from tests.catalogue import CATALOGUE
from tests.catalogue.case import REFERENCES
from tests.catalogue.importance import importance_sample


def rounded(x, digits):
    if isinstance(x, dict):
        return {name: rounded(value, digits) for name, value in x.items()}
    if np.ndim(x):
        return [rounded(value, digits) for value in x]
    return x if isinstance(x, int) else float(f"{x:.{digits}g}")


def main(names):
    stored = [name for name, case in CATALOGUE.items() if case.is_stored]
    if unknown := set(names) - set(stored):
        sys.exit(f"No answer is stored for {sorted(unknown)}. Choose from {stored}.")
    entries = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
    for name in names or stored:
        reference, error = importance_sample(CATALOGUE[name])
        entries[name] = rounded(vars(reference), 7) | {"error": rounded(error, 2)}
        REFERENCES.write_text(json.dumps(entries, indent=1, sort_keys=True) + "\n")
        print(name, entries[name]["error"], flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
