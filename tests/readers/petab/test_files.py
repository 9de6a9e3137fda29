"""Files as people save them, broken ones, and ones that must not be obeyed."""

import http.server
import subprocess
import sys
import threading

import numpy as np
import pytest

from pymc_igsmc.readers.petab import limits, read_petab
from tests.readers.petab.writing import DECAY, DECAYED, edit, sbml, write


def padded(text):
    return "\n".join("\t".join(f" {x}\u00a0" for x in row.split("\t")) for row in text.split("\n"))


def quoted(text):
    return "\n".join("\t".join(f'"{x}"' for x in row.split("\t")) for row in text.split("\n"))


SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
}
TABLE_SAVINGS = SAVINGS | {
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\t\t\n\n")).encode(),
    "empty columns": lambda text: text.replace("\n", "\t\t\n").encode(),
    "spaces": lambda text: padded(text).encode(),
    "code page": lambda text: padded(text).encode("cp1252"),
    "quotes": lambda text: quoted(text).encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "capitals": lambda text: text.replace("observableId", "ObservableID").encode(),
}


@pytest.mark.parametrize("saving", TABLE_SAVINGS)
def test_files_read_the_same_however_they_were_saved(tmp_path, saving):
    clean = read_petab(path := write(tmp_path))
    for file in tmp_path.glob("*" if saving in SAVINGS else "*.tsv"):
        file.write_bytes(TABLE_SAVINGS[saving](file.read_text()))
    problem = read_petab(path)
    assert problem.simulate().equals(clean.simulate())
    np.testing.assert_allclose(problem.simulate().simulation, DECAYED, rtol=1e-5)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("measurements", "0.7", "0,7", "row 3: measurement '0,7' is not a number.*decimal point"),
        ("measurements", "\t0.7", "", "row 3: measurement is empty"),
        ("measurements", "a\tc\t2", "\n\nb\tc\t2", "row 5: observableId 'b' is not in"),
        ("measurements", "a\tc\t2", "a\tcc\t2", "row 3: simulationConditionId 'cc' is not in"),
        ("measurements", "c\t2", "c\t-2", "row 3: time '-2' is before"),
        ("measurements", "0.7", "0.7\t9", "row 3: the cell '9' is in a column that has no name"),
        ("measurements", "a\tc\t1", '"a\tc\t1', "row 2: a quotation mark"),
        ("measurements", "time", "hour", "row 1: the header lacks the column 'time'"),
        ("measurements", "time", "time\ttime", "row 1: the column 'time' appears twice"),
        ("observables", "\tA\t", "\tA + B\t", "row 2: observableFormula 'A . B' names 'B'"),
        ("observables", "\tA\t", "\tA +\t", "row 2: observableFormula 'A .' is not a formula"),
        ("observables", "\tA\t", "\ta + 1\t", "row 2: .*'a' is defined by itself"),
        ("observables", "0.1", "-0.1", "row 2: noiseFormula '-0.1' is -0.1 for .*row 2"),
        ("observables", "0.1", "noiseParameter2_a", "row 2: .*skips the placeholder"),
        ("observables", "0.1\n", "0.1\na\tA\t1\n", "row 3: observableId 'a' is a duplicate"),
        ("parameters", "0.01", "200", "row 2: lowerBound '200' must be below"),
        ("parameters", "0.01", "0", "row 2: lowerBound '0' .*improper"),
        ("parameters", "100", "inf", "row 2: upperBound 'inf' .*improper"),
        ("parameters", "log10", "log2", "row 2: parameterScale 'log2' is not supported"),
        ("parameters", "0.5\t1", "0.5\t2", "row 2: estimate '2' must be"),
        ("parameters", "0.5\t1", "\t0", "row 2: nominalValue is empty"),
        ("parameters", "k\t", "k 1\t", "row 2: parameterId 'k 1' is not an id"),
        ("conditions", "Id\nc", "Id\tsuply\nc\t1", "row 2: .*'suply'.*Did you mean 'supply'"),
        ("conditions", "Id\nc", "Id\tk\nc\t1", "row 2: .*'k', which is in the parameter table"),
        ("conditions", "Id\nc", "Id\tA\nc\tdose", "row 2: A 'dose' names 'dose'"),
    ],
)
def test_a_broken_table_gets_its_file_row_and_cause(tmp_path, file, old, new, message):
    path = write(tmp_path)
    edit(tmp_path / f"{file}.tsv", old, new)
    with pytest.raises(ValueError, match=f"{file}.tsv, {message}"):
        read_petab(path)


def test_a_missing_override_and_a_measurement_without_a_logarithm(tmp_path):
    header = "observableId | observableFormula | noiseFormula | observableTransformation"
    with pytest.raises(ValueError, match=r"measurements.tsv, row 2: noiseParameters has 0 value"):
        read_petab(write(tmp_path, observable=f"{header} \n a | A | noiseParameter1_a | lin"))
    path = write(tmp_path, observable=f"{header} \n a | A | 1 | log")
    edit(tmp_path / "measurements.tsv", "0.7", "0")
    with pytest.raises(ValueError, match="row 3: measurement '0' must be positive"):
        read_petab(path)


def test_what_would_silently_have_no_effect_gets_a_warning(tmp_path):
    path = write(tmp_path)
    edit(tmp_path / "parameters.tsv", "k\t", "suply\t")
    with pytest.warns(UserWarning, match="row 2: .*'suply' is used neither.*'supply'"):
        read_petab(path)
    edit(tmp_path / "parameters.tsv", "suply", "draw")
    edit(tmp_path / "observables.tsv", "\tA\t", "\tdraw * A\t")
    with pytest.warns(UserWarning, match="row 2: PyMC keeps the name 'draw'"):
        read_petab(path)
    table = "parameterId|lowerBound|upperBound|estimate|parameterScale \n k|1|2|true|log10"
    with pytest.warns(UserWarning, match="parameterScale has no meaning in format 2"):
        read_petab(write(tmp_path, 2, parameter=table))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("language: sbml", "language: pysb", "language 'pysb'"),
        ("2.0.0", "3.0.0", "format_version '3.0.0'"),
        ("model_files", "extensions: {sciml: {required: true}}\nmodel_files", "extension 'sciml'"),
        ("observable_files", "observables", "lists no 'observable_files'"),
        ("model_files:", "model_files: [", "not valid YAML"),
        ("model.xml", "parameters.tsv", "parameters.tsv is not SBML"),
    ],
)
def test_a_broken_yaml_file(tmp_path, old, new, message):
    edit(path := write(tmp_path, 2), old, new)
    with pytest.raises(ValueError, match=message):
        read_petab(path)


def test_a_missing_file_is_named(tmp_path):
    path = write(tmp_path)
    (tmp_path / "conditions.tsv").unlink()
    with pytest.raises(FileNotFoundError, match=r"'condition_files' lists .*conditions.tsv"):
        read_petab(path)


def test_nothing_is_run_as_code(tmp_path):
    trace = tmp_path / "ran"
    path = write(tmp_path)
    edit(path, "problems:", f"x: !!python/object/apply:os.mkdir ['{trace}']\nproblems:")
    edit(tmp_path / "observables.tsv", "\tA\t", f"\t__import__('os').mkdir('{trace}')\t")
    with pytest.raises(ValueError, match="is not a formula"):
        read_petab(path)
    assert not trace.exists()


def test_nothing_is_fetched(tmp_path):
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/file"
        with pytest.raises(ValueError, match="names the URL"):
            read_petab(url)
        for name in ("model.xml", "measurements.tsv"):
            edit(path := write(tmp_path), name, url)
            with pytest.raises(ValueError, match="names the URL"):
                read_petab(path)
        for target in (url, (tmp_path / "parameters.tsv").as_uri()):
            entity = f'<!DOCTYPE sbml [<!ENTITY x SYSTEM "{target}">]><sbml'
            text = sbml(DECAY).replace("<sbml", entity).replace("<ci> k", "<ci> &x;")
            with pytest.raises(ValueError, match="XML entity"):
                read_petab(write(tmp_path, model=text))
        server.shutdown()
    assert not requests


DOUBLING = "function f0: lambda(x, sin(x) + cos(x)) \n" + "".join(
    f"function f{i + 1}: lambda(x, f{i}(x + 1) * f{i}(2 * x)) \n" for i in range(40)
)
CHAIN = "parameter x0 Value=1 \n" + "".join(
    f"parameter x{i + 1} \n assign x{i + 1}: sin(x{i}) \n" for i in range(300)
)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("observables.tsv", "\tA\t", f"\t{'(' * 200}A{')' * 200}\t"),
        ("observables.tsv", "\tA\t", f"\t{'-' * 15_000}A\t"),
        ("observables.tsv", "\tA\t", f"\t{'A^' * 5_000}A\t"),
        ("observables.tsv", "\tA\t", f"\t{'A+' * 20_000}A\t"),
        ("measurements.tsv", "0.7\n", "0.7\n" + "a\tc\t1\t1\n" * limits.ROWS),
        (
            "model.xml",
            "<ci> k </ci>",
            f"{'<apply><minus/>' * 50_000}<cn>1</cn>{'</apply>' * 50_000}",
        ),
        ("model.xml", "<ci> k </ci>", "<ci> k </ci>" * 100_000),
        ("conditions.tsv", "conditionId", "conditionId" + "\tx" * limits.COLUMNS),
        ("model.xml", "</sbml>", "</sbml>" + " " * limits.FILE_BYTES),
        ("problem.yaml", "problems:", f"x: {'[' * 5000}{']' * 5000}\nproblems:"),
    ],
    ids=[
        "brackets",
        "signs",
        "powers",
        "length",
        "rows",
        "elements",
        "operands",
        "columns",
        "bytes",
        "yaml",
    ],
)
def test_limits(tmp_path, file, old, new):
    path = write(tmp_path)
    edit(tmp_path / file, old, new)
    with pytest.raises(ValueError, match=f"{file}.*limit"):
        read_petab(path)


@pytest.mark.parametrize(
    "addition",
    [DOUBLING + "reaction r: A -> ; f40(A)", CHAIN + "reaction r: A -> ; x300"],
    ids=["functions", "rules"],
)
def test_limits_once_written_out(tmp_path, addition):
    with pytest.raises(ValueError, match=r"model.xml.*limit"):
        read_petab(write(tmp_path, model=DECAY + addition))


def test_the_libraries_are_needed_only_to_read():
    code = """
import sys
from pymc_igsmc.readers.petab import read_petab
assert not {"petab", "libsbml"} & set(sys.modules)
sys.modules["petab"] = None
read_petab("problem.yaml")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'pip install "pymc-igsmc[petab]"' in done.stderr.splitlines()[-1]
