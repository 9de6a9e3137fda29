"""Writing small PEtab problems from a few lines of text."""

import math

import libsbml
import numpy as np
import yaml

from pymc_igsmc.readers.petab import read_petab


def sbml(text, level=(3, 2)):
    """A model from lines such as these. Options are libSBML's setters, as in ``Fast=True``.

    compartment cell Size=2
    species A InitialConcentration=1
    parameter k Value=0.5
    reaction r: A -> 2 B; k * A; local=3
    assign x: 2 * A            (or rate, initial, algebraic, constraint)
    function f: lambda(x, 2 * x)
    event e: time > 1; A = 2; B = A
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    for line in filter(str.strip, text.splitlines()):
        head, _, body = line.partition(":")
        kind, key, *options = head.split()
        element = _BUILDERS[kind](model, key, body)
        for option, value in (x.split("=") for x in options):
            _set(model, element, option, yaml.safe_load(value))
    return libsbml.writeSBMLToString(document)


def _math(model, text):
    node = libsbml.parseL3FormulaWithModel(text.strip(), model)
    assert node, libsbml.getLastParseL3Error()
    return node


def _set(model, element, option, value):
    if option in ("Delay", "Priority"):
        getattr(element, f"create{option}")().setMath(_math(model, str(value)))
    elif option in ("InitialValue", "Persistent"):
        getattr(element.getTrigger(), f"set{option}")(value)
    else:
        assert getattr(element, f"set{option}")(value) == 0


def _quantity(kind):
    def build(model, key, _):
        element = getattr(model, f"create{kind}")()
        element.setId(key)
        element.setConstant(False)
        if kind == "Species":
            element.setCompartment(model.getCompartment(0).getId())
            element.setBoundaryCondition(False)
            element.setHasOnlySubstanceUnits(False)
        return element

    return build


def _formula(kind, setter=None):
    def build(model, key, body):
        element = getattr(model, f"create{kind}")()
        if setter:
            getattr(element, setter)(key)
        element.setMath(_math(model, body))
        return element

    return build


def _reaction(model, key, body):
    equation, rate, *local = body.split(";")
    reaction = model.createReaction()
    reaction.setId(key)
    reaction.setReversible(False)
    reaction.setFast(False)
    makers = reaction.createReactant, reaction.createProduct
    for side, create in zip(equation.split("->"), makers, strict=True):
        for term in filter(str.strip, side.split("+")):
            count, species = ["1", *term.split()][-2:]
            reference = create()
            reference.setSpecies(species)
            reference.setConstant(False)
            if count[0].isdigit():
                reference.setStoichiometry(float(count))
            elif model.getLevel() == 2:
                reference.createStoichiometryMath().setMath(_math(model, count))
            else:
                reference.setId(count)
    law = reaction.createKineticLaw()
    law.setMath(_math(model, rate))
    for name, value in (x.split("=") for x in local):
        parameter = law.createLocalParameter() if model.getLevel() == 3 else law.createParameter()
        parameter.setId(name.strip())
        parameter.setValue(float(value))
    return reaction


def _event(model, key, body):
    condition, *assignments = body.split(";")
    event = model.createEvent()
    event.setId(key)
    event.setUseValuesFromTriggerTime(True)
    trigger = event.createTrigger()
    trigger.setMath(_math(model, condition))
    trigger.setInitialValue(True)
    trigger.setPersistent(True)
    for target, value in (x.split("=", 1) for x in assignments):
        assignment = event.createEventAssignment()
        assignment.setVariable(target.strip())
        assignment.setMath(_math(model, value))
    return event


_BUILDERS = {
    "model": lambda model, *_: model,
    "compartment": _quantity("Compartment"),
    "species": _quantity("Species"),
    "parameter": _quantity("Parameter"),
    "assign": _formula("AssignmentRule", "setVariable"),
    "rate": _formula("RateRule", "setVariable"),
    "initial": _formula("InitialAssignment", "setSymbol"),
    "function": _formula("FunctionDefinition", "setId"),
    "algebraic": _formula("AlgebraicRule"),
    "constraint": _formula("Constraint"),
    "reaction": _reaction,
    "event": _event,
}

DECAY = """
compartment cell Size=1
species A InitialConcentration=2
parameter k Value=0.5
parameter supply Value=0
reaction loss: A -> ; cell * k * A
reaction gain: -> A; cell * supply
"""
_TABLES = {
    1: {
        "parameter": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
            k | log10 | 0.01 | 100 | 0.5 | 1""",
        "condition": "conditionId \n c",
        "measurement": """observableId | simulationConditionId | time | measurement
            a | c | 1 | 1.3
            a | c | 2 | 0.7""",
    },
    2: {
        "parameter": """parameterId | lowerBound | upperBound | nominalValue | estimate
            k | 0.01 | 100 | 0.5 | true""",
        "measurement": """observableId | experimentId | time | measurement
            a | | 1 | 1.3
            a | | 2 | 0.7""",
    },
}
NO_PARAMETERS = "parameterId | parameterScale | estimate"


def tsv(text):
    rows = [[cell.strip() for cell in line.split("|")] for line in text.strip().splitlines()]
    return "".join("\t".join(row).replace("OR", "||") + "\n" for row in rows)


def write(folder, version=1, model=DECAY, **tables):
    """By default, decay at an estimated rate. Tables have ``|`` for tabs, and OR for ``||``."""
    observable = "observableId | observableFormula | noiseFormula \n a | A | 0.1"
    files = {}
    for kind, text in (_TABLES[version] | {"observable": observable} | tables).items():
        (folder / f"{kind}s.tsv").write_text(tsv(text), encoding="utf-8")
        files[f"{kind}_files"] = [f"{kind}s.tsv"]
    models = model if isinstance(model, dict) else {"model": model}
    for key, text in models.items():
        (folder / f"{key}.xml").write_text(text if "<sbml" in text else sbml(text), "utf-8")
    if version == 1:
        content = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        content["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        listed = {key: {"language": "sbml", "location": f"{key}.xml"} for key in models}
        content = {"format_version": "2.0.0", "model_files": listed, **files}
    (folder / "problem.yaml").write_text(yaml.safe_dump(content))
    return folder / "problem.yaml"


def observing(folder, model, formulas, times, parameter=NO_PARAMETERS, **tables):
    """A problem in format 2 that measures each formula at each time, in the experiment ``e``."""
    observables = [f"o{i} | {formula} | 1" for i, formula in enumerate(formulas)]
    experiment = "e" if "experiment" in tables else ""
    rows = [f"o{i} | {experiment} | {t} | 1" for i in range(len(formulas)) for t in times]
    tables["observable"] = "\n".join(["observableId|observableFormula|noiseFormula", *observables])
    tables["measurement"] = "\n".join(["observableId|experimentId|time|measurement", *rows])
    return read_petab(write(folder, 2, model, parameter=parameter, **tables), rtol=1e-9)


def simulated(folder, model, formulas, times, **tables):
    """As (formulas, times)."""
    table = observing(folder, model, formulas, times, **tables).simulate()
    return table.simulation.to_numpy().reshape(len(formulas), len(times))


def assert_close(found, right):
    np.testing.assert_allclose(found, np.array(right, dtype=float), rtol=1e-6, atol=1e-9)


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


DECAYED = [2 * math.exp(-0.5), 2 * math.exp(-1)]
