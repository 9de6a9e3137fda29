"""Run the ```python blocks of the given pages, or of all, each page in a process of its own."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def main():
    pages = [Path(name) for name in sys.argv[1:]] or [
        DOCS.parent / "README.md",
        *sorted(DOCS.rglob("*.md")),
    ]
    failures = 0
    for page in filter(code_of, pages):
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                [sys.executable, "-c", code_of(page)],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                capture_output=True,
                text=True,
                check=False,
            )
        print(f"{page.name}: {done.stderr if done.returncode else 'ran'}", flush=True)
        failures += done.returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
