"""Set up a virtual environment and run the example or the tests. It needs only Python.

python run.py example [its options]
python run.py test [pytest's options]

The environment is .venv, or the folder that the variable VENV names.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "example": (".", [str(ROOT / "examples" / "lynx_hare.py")]),
    "test": (".[test]", ["-m", "pytest", "--numprocesses=2", "--dist=worksteal", "--quiet"]),
}


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"This needs Python 3.11 or later, not {sys.version.split()[0]}.")
    requirement, command = TASKS[sys.argv[1]]
    folder = Path(os.environ.get("VENV", ROOT / ".venv")).resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    print(f"Installing into {folder}", flush=True)
    install = [python, "-m", "pip", "install", "--quiet", "--editable", requirement]
    return subprocess.call(install, cwd=ROOT) or subprocess.call(
        [python, *command, *sys.argv[2:]], cwd=ROOT
    )


if __name__ == "__main__":
    sys.exit(main())
