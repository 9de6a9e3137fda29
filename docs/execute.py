"""Run the ```python blocks of the given pages, or of all, each page in a process of its own.

With --update, also show what they print, and copy the figures that they save into the manual.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def main():
    update = "--update" in sys.argv
    pages = [Path(name) for name in sys.argv[1:] if name != "--update"] or [
        DOCS.parent / "README.md",
        *sorted(DOCS.rglob("*.md")),
    ]
    failures = 0
    for page in filter(code_of, pages):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(DOCS.parent / "examples", Path(folder, "examples"))
            done = subprocess.run(
                [sys.executable, "-c", code_of(page)],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                capture_output=True,
                text=True,
                check=False,
            )
            if update:
                print(done.stdout, done.stderr)
                for figure in Path(folder).glob("*.png"):
                    shutil.copy(figure, DOCS / "figures")
        print(f"{page.name}: {done.stderr if done.returncode else 'ran'}", flush=True)
        failures += done.returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
