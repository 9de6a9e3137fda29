"""The first release, to be timed beside the present code."""

import io
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager

from .isolation import ROOT

FIRST = "5149b00"


@contextmanager
def first_release():
    """A folder with its files, from this checkout's history."""
    archive = subprocess.check_output(["git", "archive", FIRST], cwd=ROOT)
    with tempfile.TemporaryDirectory(prefix="igsmc-release-") as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder
