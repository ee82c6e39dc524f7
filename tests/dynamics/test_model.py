import json
import math

import casadi as ca
import pandas as pd
import pytest

import hivctl as hc
from hivctl.dynamics import encode_model
from hivctl.epi import decode_model

STRANGER = hc.Model("other").parameter("beta", 1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda m: m.parameter("S", 1), "used twice"),
        (lambda m: m.output("beta", m["I"]), "used twice"),
        (lambda m: m.compartment("E", -1), "at least 0"),
        (lambda m: m.compartment("E", m["S"]), "depends on a compartment"),
        (lambda m: m.parameter("k", float("nan")), "finite number"),
        (lambda m: m.parameter("k", "0.3"), "finite number"),
        (lambda m: m.parameter("k", 2, bounds=(0, 1)), "from 0 to 1"),
        (lambda m: m.flow("S", "R", STRANGER * m["S"]), "not from model 'sir'"),
        (lambda m: m.flow("S", "R", ca.SX.sym("z")), "model.parameter"),
        (lambda m: m.flow("S", "R", m["S"] * math.exp(m["beta"])), "casadi.exp"),
        (lambda m: m.flow("S", "R", ca.vertcat(m["S"], m["I"])), "one expression"),
        (lambda m: m.flow(m["beta"], "R", 1), "Unknown compartment"),
        (lambda m: m.flow("S", "S", 1), "two different"),
        (lambda m: m.infection("S", "R", 1), "infected=True"),
        (lambda m: m.declare(transmision="beta"), "Did you mean 'transmission'"),
        (lambda m: m.declare(on_art="beta"), "Unknown compartment"),
        (lambda m: hc.simulate(m, 5, {"gama": 1}), "Did you mean 'gamma'"),
        (lambda m: hc.simulate(m, 5, {"S": -m["beta"]}), "start value of 'S'"),
        (lambda m: hc.simulate(m, 5, {"beta": m["gamma"], "gamma": m["beta"]}), "defined by each other"),
        (lambda m: hc.simulate(m, 5, {"beta": hc.Curve([0, 1], [1, "late"])}), "'late' has no value"),
        (lambda m: hc.simulate(m, 5, outputs=["incidance"]), "Did you mean 'incidence'"),
        (lambda m: hc.simulate(m, -1), "later than start"),
        (lambda m: hc.simulate(m, 1e12), "time points"),
        (lambda m: hc.simulate(m, times=[2, 1]), "increasing order"),
        (lambda m: hc.simulate("sir", 5), "models.get"),
        (lambda m: hc.ensemble(m, {"betta": [1]}, 5), "Did you mean 'beta'"),
        (lambda m: hc.ensemble(m, {"beta": [1, None]}, 5), "Row 1"),
        (lambda m: hc.ensemble(m, {"I": [-1]}, 5), "at least 0"),
        (lambda m: hc.Curve([1, 1], [1, 2]), "must increase"),
        (lambda m: hc.Curve([1, 2], [1]), "one value for each"),
        (lambda m: hc.Curve([1, 2], [0, 1], "log"), "positive"),
    ],
)
def test_a_fault_is_refused_with_its_cause(sir, fault, message):
    with pytest.raises(hc.InputError, match=message):
        fault(sir)


def test_n_counts_compartments_that_are_added_later():
    m = hc.Model()
    m.compartment("A", 1)
    m.output("everyone", m.N)
    m.compartment("B", 2)
    assert hc.simulate(m, 1).table["everyone"].tolist() == [3, 3]


def test_extending_a_copy_leaves_the_original(sir):
    twin = sir.copy()
    twin.flow("R", "S", twin.parameter("waning", 0.1) * twin["R"])
    assert "waning" not in sir
    assert (len(sir.flows), len(twin.flows)) == (2, 3)


@pytest.mark.parametrize("name", hc.models.names())
def test_a_stored_model_comes_back_whole(name):
    model = hc.models.get(name)
    rate = model.roles.transmission[0]
    usual = model.parameters[rate].value
    params = {rate: hc.Curve([0, 5], [usual, "late"], "log"), "late": usual / 2, "mu": 0.02 + 1e-3 * ca.sin(model.t)}
    stored = json.loads(json.dumps(encode_model(model, params), allow_nan=False))
    restored, restored_params = decode_model(stored)
    assert restored.roles == model.roles
    assert encode_model(restored, restored_params) == stored
    pd.testing.assert_frame_equal(
        hc.simulate(restored, 10, restored_params).table, hc.simulate(model, 10, params).table
    )


def test_a_damaged_stored_model_is_refused(sir):
    stored = encode_model(sir)
    stored["flows"][0][2]["steps"].pop()
    with pytest.raises(hc.InputError, match="damaged"):
        decode_model(stored)
