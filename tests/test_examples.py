"""Each example script runs at a small size and draws its figures."""

import logging
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.helpers import slow_if

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(path for path in EXAMPLES.rglob("*.py") if path.stem != "common")


@pytest.mark.filterwarnings("ignore::pymc_igsmc.SamplingWarning")
@pytest.mark.parametrize(
    "script", [slow_if(x.stem != "lynx_hare", x) for x in SCRIPTS], ids=lambda path: path.stem
)
def test_the_script_prints_and_draws(script, tmp_path, monkeypatch, capsys, caplog):
    caplog.set_level(logging.WARNING, "pymc")  # so that a level that the script sets is undone
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--output", str(tmp_path)])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    figures = [plt.imread(path) for path in tmp_path.glob("*.png")]
    assert figures
    assert all(figure.std() > 0.01 for figure in figures)
    assert capsys.readouterr().out
