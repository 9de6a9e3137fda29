"""What we rely on in PyMC and PyTensor beyond their manuals. A failure names what has moved."""

import ast
import inspect
from pathlib import Path

import pymc as pm
import pymc.dims
import pytensor
import pytest
from pymc.smc import parallel, sampling
from pymc.smc.kernels import SMC_KERNEL
from pytensor.compile.mode import optdb
from pytensor.graph.op import Op
from pytensor.graph.traversal import io_toposort

import pymc_igsmc
from pymc_igsmc import internals
from pymc_igsmc.batching.array_ops import ARRAY_OPS

VERSIONS = f"PyMC {pm.__version__} with PyTensor {pytensor.__version__}"
# By the module of ours that knows these classes by their names.
OP_NAMES = {
    "batching/array_ops.py": [*ARRAY_OPS.keys() - {"SoftmaxGrad"}, "Dot", "StructuredDot"],
    "batching/elementwise.py": "Add Mul TrueDiv Pow Switch Second Identity Cast Sigmoid Softplus "
    "Clip Log1mexp Reciprocal PolyGamma RoundHalfAwayFromZero Maximum Minimum AND OR",
    "batching/translator.py": "IfElse Scan Nonzero Unique ARange Eye AllocEmpty TensorFromXTensor "
    "XTensorFromTensor Rename",
    "model/edges.py": "GT GE LT LE MakeVector DimShuffle ScalarFromTensor Log Log2 Log10 Log1p "
    "Sqrt Sqr Exp Abs Neg Sub Softmax",
}


def subclasses(base):
    return [base, *(kind for child in base.__subclasses__() for kind in subclasses(child))]


def test_a_missing_name_is_explained():
    with pytest.raises(ImportError, match=r"needs pymc\.model\._gone.*PyMC \d.*Upgrade"):
        internals.find("pymc.model", "_gone")


def test_no_other_module_imports_a_private_name():
    package, found = Path(pymc_igsmc.__file__).parent, []
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module:
                library, *modules = node.module.split(".")
                names = [*modules, *(alias.name for alias in node.names)]
                if library in ("pymc", "pytensor") and any(x.startswith("_") for x in names):
                    found.append(f"{path.relative_to(package)}:{node.lineno}")
    assert not found, f"Get these from internals.py: {found}"


@pytest.mark.parametrize("module", OP_NAMES)
def test_the_ops_that_we_know_by_name(module):
    names = OP_NAMES[module].split() if isinstance(OP_NAMES[module], str) else OP_NAMES[module]
    known = {kind.__name__ for kind in subclasses(Op) if kind.__module__.startswith("pytensor.")}
    assert not set(names) - known, f"{module} names ops that {VERSIONS} lacks"


@pytest.mark.parametrize(
    ("name", "database"),
    [
        (internals.CHECKS_TO_MINUS_INFINITY, optdb["canonicalize"]),
        (internals.REMOVE_CHECKS, optdb["canonicalize"]),
        (internals.LOWER_NAMED_DIMENSIONS, optdb),
    ],
)
def test_the_rewrites_that_we_ask_for(name, database):
    assert name in database, f"{VERSIONS} has no rewrite called {name}"


@pytest.mark.parametrize("hook", ["_progressbar_config", "_make_progressbar_update_functions"])
def test_the_private_hooks_of_a_kernel(hook):
    assert hasattr(SMC_KERNEL, hook), f"sampling/base.py overrides {hook}, which {VERSIONS} lacks"


def test_how_workers_are_named():
    source = inspect.getsource(parallel) + inspect.getsource(sampling)
    assert "smc_worker_chain_" in source, f"{VERSIONS} no longer tells a worker its chain by name"


@pytest.mark.parametrize(
    "law",
    [
        lambda x: pm.NegativeBinomial.dist(mu=x, alpha=2, shape=2),
        lambda x: pm.BetaBinomial.dist(n=3, alpha=x, beta=2, shape=2),
        lambda x: pm.DirichletMultinomial.dist(3, [x, 2]),
    ],
)
def test_the_words_in_which_a_counts_parameters_are_checked(law):
    density = pm.logp(law(pytensor.tensor.dscalar()), [0, 3])
    ops = [node.op for node in io_toposort([], [density])]
    wordings = {op.msg for op in ops if isinstance(op, internals.CheckParameterValue)}
    known = {*internals.COUNT_CHECKS, "0 <= p <= 1, n > 0"}  # the last allows a mean of 0
    assert wordings & known, f"internals.COUNT_CHECKS lacks {wordings} of {VERSIONS}"
