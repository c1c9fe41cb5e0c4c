"""The power-flow model, against published objectives and the physics written out again."""

from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph
from support.ipopt import solve_with_ipopt

from coopt import ProblemError, solve
from coopt.discipline_worker.discipline import built
from coopt.problems import get
from coopt.problems.matpower import read_case
from coopt.problems.power_flow import case_file

SAMPLE = Path(__file__).with_name("six_buses.m")


def scenarios(**settings):
    return [built(discipline) for discipline in get("power-flow", **settings).disciplines]


@pytest.mark.parametrize(
    ("case", "published"),  # the AC objectives of PGLib-OPF v23.07
    [
        ("case14_ieee", 2.1781e3),
        ("case14_ieee__api", 5.9994e3),
        ("case14_ieee__sad", 2.7768e3),
        ("case24_ieee_rts", 6.3352e4),
        ("case118_ieee", 9.7214e4),
        ("case300_ieee", 5.6522e5),
    ],
)
def test_one_scenario_gives_the_published_objective(case, published):
    result = solve(get("power-flow", case=case, scenarios=1), workers=0)
    assert result.success
    assert result.objective == pytest.approx(published, rel=1e-4)


@pytest.mark.parametrize("outages", [False, True])
def test_many_scenarios_agree_with_ipopt(outages):
    problem = get("power-flow", case="case30_as", scenarios=11, outages=outages)
    ours, theirs = solve(problem, workers=0), solve_with_ipopt(problem, bound_relax_factor=0)
    assert ours.success and theirs.success
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.shared["set_point"] == pytest.approx(theirs.shared["set_point"], abs=1e-5)


def test_a_file_with_every_feature_obeys_kirchhoff_its_limits_and_its_costs():
    result = solve(get("power-flow", case=str(SAMPLE), scenarios=1), workers=0)
    assert result.success
    case, state = read_case(SAMPLE), result.local["scenario.0"]
    bus = case.bus[case.bus[:, 1] != 4]
    voltage = dict(zip(bus[:, 0], state["voltage"] * np.exp(1j * state["angle"]), strict=True))
    power = case.base_mva * (state["active"] + 1j * state["reactive"])
    surplus = {
        number: -(p + 1j * q) - (g - 1j * b) * abs(voltage[number]) ** 2
        for number, _, p, q, g, b in bus[:, :6]
    }
    for number, generated in zip([10, 20, 20, 40], power, strict=True):
        surplus[number] += generated
    flows = {}
    for start, end, r, x, b, _, _, _, ratio, shift in case.branch[[0, 1, 2, 3, 4, 5, 7], :10]:
        inner, far = voltage[start] / (ratio or 1) / np.exp(1j * np.radians(shift)), voltage[end]
        current = (inner - far) / (r + 1j * x)
        sent = case.base_mva * inner * np.conj(current + 0.5j * b * inner)
        surplus[start] -= sent
        surplus[end] -= case.base_mva * far * np.conj(0.5j * b * far - current)
        flows[start, end] = abs(sent)
    assert list(surplus.values()) == pytest.approx([0] * 5, abs=1e-5)
    assert flows[10, 30] == pytest.approx(45)
    assert np.angle(voltage[20] / voltage[40], deg=True) == pytest.approx(4)
    assert np.angle(voltage[10], deg=True) == pytest.approx(5)
    p = power.real
    costs = [
        np.polyval([0.0001, 0.01, 10, 100], p[0]),
        np.interp(p[1], [0, 50, 120], [0, 750, 2150]),
        30 * 12 + 5,
        np.polyval([0.1, 40, 0], p[3]),
    ]
    assert result.objective == pytest.approx(sum(costs))


def test_scenarios_share_one_function_and_the_first_has_the_nominal_load():
    first, *others = scenarios(case=str(SAMPLE), scenarios=5, load=0.9, spread=0.1)
    nominal = 0.9 * np.array([30, 0, 70, 60, 10]) / 50
    assert first.parameters["active_load"] == pytest.approx(nominal)
    assert len({other.parameters["active_load"].tobytes() for other in others}) == 4
    for other in others:
        assert other.function is first.function
        assert other.parameters["active_load"] == pytest.approx(nominal, rel=0.1)


def test_outages_take_each_branch_in_turn_but_those_that_would_split_the_grid():
    ends = read_case(case_file("case57")).branch[:, :2].astype(int) - 1

    def connected(lost):
        kept = np.delete(ends, lost, axis=0)
        graph = coo_array((np.ones(len(kept)), kept.T), shape=(57, 57))
        return csgraph.connected_components(graph, directed=False)[0] == 1

    dispensable = [branch for branch in range(len(ends)) if connected(branch)]
    assert len(dispensable) < len(ends)
    made = scenarios(case="case57", scenarios=1 + len(dispensable), outages=True)
    lost = [np.flatnonzero(scenario.parameters["closed"] == 0).tolist() for scenario in made]
    assert lost[0] == []
    assert sorted(lost[1:]) == [[branch] for branch in dispensable]


def test_an_edited_file_is_read_again_and_changes_the_version(tmp_path):
    path = tmp_path / "grid.m"
    path.write_text(SAMPLE.read_text())
    before = scenarios(case=str(path))[0]
    path.write_text(SAMPLE.read_text().replace("0.97", "0.98"))
    after = scenarios(case=str(path))[0]
    assert after.function is not before.function
    assert after.version != before.version


@pytest.mark.parametrize("name", ["case14_ieee__api", "pglib_opf_case14_ieee__api.m", "case14_api"])
def test_a_pglib_case_may_be_named_in_short(name):
    assert case_file(name).name == "pglib_opf_case14_ieee__api.m"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("case30", "did you mean case30_as or case30_ieee"),
        ("case118_iee", "did you mean case118_ieee"),
        ("grids/case14.m", "there is no file"),
    ],
)
def test_an_unknown_case_is_refused_with_the_near_names(name, message):
    with pytest.raises(ProblemError, match=message):
        get("power-flow", case=name)
