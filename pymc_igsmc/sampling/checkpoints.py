"""One file a chain, replaced whole after every stage.

A file is a NumPy ``.npz`` archive with no pickled object. Its entry ``header`` is JSON in UTF-8,
with the format's version, what identifies the run, the chain's plain values and a digest of the
other entries.
"""

import hashlib
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc
import pytensor

import pymc_igsmc
from pymc_igsmc.sampling.probes import Probes
from pymc_igsmc.sampling.problem import Problem

logger = logging.getLogger("pymc.igsmc")

# Format 2 only adds entries, and whatever reads one of them allows for its absence.
FORMAT_VERSION = 2


class Saved(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Checkpoints:
    """``identity`` has the run's settings, its variables' shapes and digests of its data.

    The model itself is known by `Probes`. With the same versions of the libraries it is also known
    by the ops and numbers in its densities, which show a change that no probe happens to meet.
    """

    def __init__(self, folder: Any, identity: dict[str, dict[str, Any]], problem: Problem) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._probes = Path(folder).absolute(), Probes(problem)
        self._outdated: set[Path] = set()
        versions = [module.__version__ for module in (pymc_igsmc, pymc, pytensor)]
        identity = identity | {"graph": {"versions": versions, "ingredients": problem.ingredients}}
        self._identity = json.loads(json.dumps(identity))
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"checkpoint={str(folder)!r} cannot be used as a folder ({error}). Choose another."
            ) from error
        for path in sorted(self._folder.glob("chain-*.npz")):
            self._check(path, read_checkpoint(path))

    def path(self, chain: int) -> Path:
        return self._folder / f"chain-{chain}.npz"

    def load(self, chain: int, start: str | None) -> Saved | None:
        """``start`` is a digest of the points that the chain starts from, if it was given any."""
        path = self.path(chain)
        if not path.exists() or path in self._outdated:
            return None
        saved = read_checkpoint(path)
        if saved.header["start"] != start:
            raise _refusal(path, "comes from a run with another `start`")
        return saved

    def save(self, chain: int, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Raises OSError if it cannot, and then leaves the last good file in place."""
        arrays = arrays | self._probes.take(arrays["population.position"])
        header = header | self._identity | {"format": FORMAT_VERSION, "digest": _digest(arrays)}
        entries: Any = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        partial = self.path(chain).with_suffix(".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **entries)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path(chain))
        finally:
            with suppress(OSError):
                partial.unlink(missing_ok=True)

    def _check(self, path: Path, saved: Saved) -> None:
        stored = saved.header
        if stored["variables"] != self._identity["variables"]:
            names = f"{stored['variables']}, not {self._identity['variables']}"
            raise _refusal(path, f"comes from another model, with the variables {names}")
        for name, value in self._identity["settings"].items():
            if stored["settings"].get(name) != value:
                change = f"{name}={stored['settings'].get(name)!r}, not {value!r}"
                raise _refusal(path, f"comes from a run with another setting: {change}")
        for name in stored["data"] | self._identity["data"]:
            if stored["data"].get(name) != self._identity["data"].get(name):
                raise _refusal(path, f"comes from other data: '{name}' differs")
        part, own = self._probes.difference(saved.arrays), self._identity["graph"]
        if part == "split" and stored.get("graph", {}).get("versions") != own["versions"]:
            if stored["chain"]["beta"] < 1:
                logger.warning(
                    f"{path} was tempered from another stand-in for the prior, so that chain "
                    "begins again."
                )
                self._outdated.add(path)
        elif part is not None:
            part = "prior" if part == "split" else part
            raise _refusal(path, f"comes from another model or other data: the {part} differs")
        graph = stored.get("graph")
        if graph and graph["versions"] == own["versions"] and graph != own:
            raise _refusal(path, "comes from another model: its density has other ops or numbers")


def _refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {reason}. It was left as it is. Repeat the call that made it, or "
        "give another folder to start afresh."
    )


def _digest(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return digest.hexdigest()


def read_checkpoint(path: Path) -> Saved:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
        version = header["format"]
        is_known = version in range(1, FORMAT_VERSION + 1)
        intact = not is_known or header["digest"] == _digest(arrays)
    except Exception as error:  # damage can surface as almost anything
        raise _damage(path, f"{type(error).__name__}: {error}") from error
    if not intact:
        raise _damage(path, "its contents do not match their digest")
    if not is_known:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. It was left as it is. Upgrade pymc-igsmc to resume from it."
        )
    return Saved(header, arrays)


def _damage(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is damaged ({reason}). It was left as it is. Move that file away "
        "to run its chain again, or give another folder."
    )
