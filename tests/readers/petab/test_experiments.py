"""Conditions, experiments, steady states and overrides, against closed forms."""

import math

import numpy as np
import pytest
from pytensor.graph.traversal import ancestors

import pymc_igsmc as ig
from pymc_igsmc.readers.petab import read_petab
from tests.readers.petab.writing import DECAY, assert_close, observing, simulated, write

PAIRS = "observableId | preequilibrationConditionId | simulationConditionId | time | measurement"


def relaxed(start, supply, time, k=0.5):
    return supply / k + (start - supply / k) * math.exp(-k * time)


def solves(problem):
    """The number of subjects in each of the model's solves."""
    nodes = {x.owner for x in ancestors(problem.model.observed_RVs) if x.owner}
    found = [node.outputs[0] for node in nodes if isinstance(node.op, ig.ODE.__base__)]
    return sorted(
        int(x.shape[0].eval({problem.model["k"]: 0.5}, mode="FAST_COMPILE")) for x in found
    )


def test_conditions_are_one_solve_and_equal_ones_are_one_subject(tmp_path):
    path = write(
        tmp_path,
        parameter="""parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
            k | log | 0.1 | 1 | 0.5 | 1
            dose | log10 | | | 7 | 0""",
        condition="""conditionId | A | supply | offset
            plain | | NaN | 0
            shifted | 2 | 0 | 100
            dosed | dose | k | 0""",
        observable="observableId | observableFormula | noiseFormula \n a | A + offset | 1",
        measurement=f"{PAIRS} \n a||dosed|2|1 \n a||shifted|1|1 \n a||plain|3|1 \n a||dosed|0|1",
    )
    problem = read_petab(path, rtol=1e-9)
    right = [relaxed(7, 0.5, 2), 100 + relaxed(2, 0, 1), relaxed(2, 0, 3), 7]
    assert_close(problem.simulate().simulation, right)
    assert_close(problem.simulate({"dose": 4, "k": 0.2}).simulation[0], relaxed(4, 0.2, 2, 0.2))
    assert solves(problem) == [2]


def test_a_shared_pre_equilibration_is_solved_once(tmp_path):
    path = write(
        tmp_path,
        condition="conditionId|supply|A \n rest|3| \n high|5| \n reset|1|9 \n off||",
        measurement=f"""{PAIRS}
            a | rest | high | 1 | 1
            a | rest | high | inf | 1
            a | rest | reset | 1 | 1
            a | rest | off | 1 | 1
            a | | high | 1 | 1""",
    )
    problem = read_petab(path, rtol=1e-9)

    def right(k):
        # In format 1, the supply that "off" leaves out is the model's, not the pre-equilibration's.
        found = [relaxed(3 / k, 5, 1, k), 5 / k, relaxed(9, 1, 1, k), relaxed(3 / k, 0, 1, k)]
        return np.array([*found, relaxed(2, 5, 1, k)])

    assert_close(problem.simulate().simulation, right(0.5))
    assert solves(problem) == [1, 4]
    geometry = ig.Geometry(problem.model)
    ks = 0.5 + np.array([-1e-5, 1e-5])
    run = np.diff(geometry.position({"k": ks})[:, 0])
    slope = (right(ks[1]) - right(ks[0])) / run
    found = geometry.evaluate({"k": 0.5})
    assert_close(found.likelihood_gradient, [(1 - right(0.5)) @ slope / 0.01])
    assert_close(found.likelihood_metric, [[slope @ slope / 0.01]])


def test_no_steady_state_is_no_likelihood(tmp_path):
    problem = observing(tmp_path, "parameter x Value=0 \n rate x: 1", ["x"], ["inf"])
    with pytest.warns(RuntimeWarning, match="row 2.*no steady state"):
        assert problem.log_likelihood() == -math.inf


def test_periods_keep_what_they_do_not_change(tmp_path):
    found = simulated(
        tmp_path,
        DECAY,
        ["A", "supply"],
        [-1, 1, 2, 4],
        condition="""conditionId | targetId | targetValue
            fed | supply | 3
            swap | A | supply + time
            swap | supply | A
            faster | k | 2 * k""",
        experiment="""experimentId | time | conditionId
            e | 2 | swap
            e | -inf | fed
            e | -1 |
            e | 2 | faster
            e | 9 | fed""",
    )
    assert_close(found, [[6, 6, 5, relaxed(5, 6, 2, 1)], [3, 3, 6, 6]])


def test_experiments_with_their_own_starts_and_many_periods(tmp_path):
    doses = "\n".join(f"daily | {day} | dose" for day in range(1, 31))
    path = write(
        tmp_path,
        2,
        condition="conditionId | targetId | targetValue \n dose | A | A + 1",
        experiment=f"experimentId | time | conditionId \n late | 5 | \n daily | 0 | \n {doses}",
        measurement="observableId|experimentId|time|measurement \n a|late|6|1 \n a|daily|30.5|1",
    )
    daily = 2 * math.exp(-15.25) + sum(math.exp(-0.5 * (30.5 - day)) for day in range(1, 31))
    assert_close(read_petab(path, rtol=1e-9).simulate().simulation, [relaxed(2, 0, 1), daily])


def test_a_condition_that_resizes_a_compartment_keeps_concentrations(tmp_path):
    model = "compartment c Size=1 \n species A InitialConcentration=6 \n rate c: 1"
    tables = {
        "condition": "conditionId | targetId | targetValue \n wide | c | 10",
        "experiment": "experimentId | time | conditionId \n e | 0 | \n e | 1 | wide",
    }
    assert_close(simulated(tmp_path, model, ["A"], [1, 11], **tables), [[3, 1.5]])


def test_a_condition_comes_before_initial_assignments(tmp_path):
    tables = {
        "condition": "conditionId | targetId | targetValue \n c | supply | 4",
        "experiment": "experimentId | time | conditionId \n e | 3 | c",
    }
    model = DECAY + "initial A: supply + time \n initial supply: 100"
    assert_close(simulated(tmp_path, model, ["A"], [3], **tables), [[7]])


def test_overrides_differ_by_row_and_noise_may_name_the_observable(tmp_path):
    path = write(
        tmp_path,
        observable="""observableId | observableFormula | noiseFormula
            a | observableParameter1_a * A + observableParameter2_a | noiseParameter1_a * a""",
        measurement=f"""{PAIRS} | observableParameters | noiseParameters
            a | | c | 0 | 5 | 2; k | 0.1
            a | | c | 0 | 3 | k;1e0 | k""",
    )
    problem = read_petab(path)
    assert_close(problem.simulate().simulation, [4.5, 2])
    right = -0.5 * ((0.5 / 0.45) ** 2 + 1) - math.log(2 * math.pi * 0.45)
    assert_close(problem.log_likelihood(), right)


def test_several_models_share_parameters_and_a_local_one_can_be_mapped(tmp_path):
    other = DECAY.replace("cell * k * A", "(k + own) * A; own=100")
    path = write(
        tmp_path,
        2,
        {"first": DECAY, "second": other},
        mapping="petabEntityId | modelEntityId \n extra | loss.own \n a |",
        parameter="""parameterId | lowerBound | upperBound | nominalValue | estimate
            k | 0 | 1 | 0.25 | true
            extra | 0 | 1 | 0.5 | true""",
        measurement="""modelId | observableId | experimentId | time | measurement
            second | a | | 1 | 1
            first | a | | 1 | 1
            second | a | | 2 | 1""",
    )
    problem = read_petab(path, rtol=1e-9)
    assert_close(problem.simulate().simulation, 2 * np.exp([-0.75, -0.25, -1.5]))
    assert [rv.name for rv in problem.model.observed_RVs] == ["a"]
