"""`decompose` finds the blocks, `from_scenarios` builds them, and `write_back` answers."""

import casadi
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import differentiate
from support.nl_files import (
    TEXT,
    by_ipopt,
    chain,
    extensive,
    newsvendor,
    plants,
    tied_grids,
    tree,
    write_shuffled,
)

from coopt import ProblemError, Result, solve
from coopt.adapters import decompose, from_scenarios, write_back
from coopt.discipline_worker.discipline import built, layout_of

MODELS = {
    "scenarios": lambda: plants(20),
    "link": lambda: plants(20, budget=True),
    "tree": lambda: tree(3, 8),
    "copies": lambda: tied_grids(4),
    "chain": lambda: chain(600),
}


def outline(problem):
    """How many blocks, functions, shared variables and links it has."""
    layouts = [layout_of(discipline) for discipline in problem.disciplines]
    shared = {q.name: q.size for layout in layouts for q in layout.reads}
    links = {q.name: q.size for layout in layouts for q in layout.links}
    functions = {discipline.function for discipline in problem.disciplines}
    return len(layouts), len(functions), sum(shared.values()), sum(links.values())


@pytest.mark.parametrize("name", MODELS)
def test_a_split_model_has_ipopts_objective_and_duals(name, tmp_path):
    m = MODELS[name]()
    objective, rows, duals = by_ipopt(m, tmp_path / "reference.nl")
    problem = decompose(m)
    result = solve(problem, workers=0, options={"batch": False})
    write_back(result, m)
    assert len(problem.disciplines) > 3 and result.status == "optimal"
    assert pyo.value(m.cost) == pytest.approx(objective, rel=1e-6) == result.objective
    assert [m.dual[row] for row in rows] == pytest.approx(duals, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_the_split_does_not_depend_on_the_order_of_variables_and_rows(name, tmp_path):
    m = MODELS[name]()
    shuffled = {outline(decompose(write_shuffled(m, tmp_path / "a.nl", seed))) for seed in (1, 2)}
    assert shuffled == {outline(decompose(m))}


def test_like_scenarios_share_one_function_beside_the_first_stage():
    assert outline(decompose(plants(20))) == (21, 2, 1, 0)
    assert outline(decompose(plants(20, budget=True))) == (21, 2, 1, 1)


def test_many_small_scenarios_are_bundled():
    assert outline(decompose(plants(512))) == (17, 2, 1, 0)


def test_a_chain_is_cut_at_its_one_state():
    blocks, functions, shared, links = outline(decompose(chain(600)))
    assert (shared, links) == (blocks - 1, 0) and functions <= 3


@pytest.mark.parametrize(("scenarios", "shared", "links"), [(2, 0, 2), (3, 2, 0)])
def test_a_few_scenarios_are_found_by_their_copies(scenarios, shared, links):
    blocks, _, *border = outline(decompose(tied_grids(scenarios)))
    assert (blocks, *border) == (scenarios + 1, shared, links)  # the corners are one more


def test_a_balance_that_each_scenario_repeats_is_kept_once_and_the_duals_still_hold(tmp_path):
    m = extensive(80, 6)
    problem = decompose(m)
    rows = sum(q.size for d in problem.disciplines for q in layout_of(d).constraints)
    assert rows == len(m.rows) - 79 * 3
    write_back(solve(problem, workers=0, options={"batch": False}), m)
    assert pyo.value(m.cost) == pytest.approx(by_ipopt(m, tmp_path / "a.nl")[0], rel=1e-6)
    assert max(abs(pyo.value(row.body) - row.lb) for row in m.rows.values()) < 1e-7
    lagrangian = m.cost.expr - sum(m.dual[row] * row.body for row in m.rows.values())
    assert max(map(abs, differentiate(lagrangian, wrt_list=[*m.stock.values()]))) < 1e-6


def test_a_dense_model_is_one_discipline():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20))
    m.cost = pyo.Objective(expr=sum((m.x[i] - m.x[j] - 1) ** 2 for i in m.x for j in range(i)))
    assert outline(decompose(m)) == (1, 1, 0, 0)


def test_the_suffix_and_by_overrule_the_search(tmp_path):
    m = plants(20, budget=True)
    halves = {row: (k - 1) // 20 for k, row in m.rows.items()}
    by_function = decompose(m, by=halves.get)
    m.block = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    m.block.update(halves)
    blocks, _, shared, links = outline(by_function)
    assert (blocks, shared, links) == (3, 1, 1) and outline(decompose(m)) == outline(by_function)
    objective = by_ipopt(plants(20, budget=True), tmp_path / "reference.nl")[0]
    assert solve(by_function, workers=0).objective == pytest.approx(objective, rel=1e-6)


def test_by_takes_pyomos_blocks_and_a_stored_result_goes_back(tmp_path):
    def build():
        m = pyo.ConcreteModel()
        m.x, m.parts = pyo.Var(), pyo.Block([1, 3])
        for k, part in m.parts.items():
            part.y = pyo.Var()
            part.miss = pyo.Constraint(expr=part.y == m.x - k)
        m.cost = pyo.Objective(expr=sum(part.y**2 for part in m.parts.values()))
        return m

    m, fresh = build(), build()
    result = solve(decompose(m, by=m.parts), workers=0)
    assert result.shared == pytest.approx({"x": 2})
    (tmp_path / "result.json").write_text(result.to_json())
    with pytest.raises(ProblemError, match="with the same `by`"):
        write_back(result, fresh)
    write_back(Result.load(tmp_path / "result.json"), fresh, by=fresh.parts)
    assert fresh.parts[3].y.value == pytest.approx(-1)


def test_a_files_answer_goes_beside_it(tmp_path):
    (path := tmp_path / "a.nl").write_bytes(TEXT)
    write_back(solve(decompose(path), workers=0), path)
    numbers = (tmp_path / "a.sol").read_text().partition("objno 0 0")[0].split()[-3:]
    assert list(map(float, numbers)) == pytest.approx([2, 1, 0.5])


def test_an_opti_gets_what_its_own_solver_finds():
    opti = casadi.Opti()
    x, reach = opti.variable(3), opti.parameter()
    common = casadi.hypot(x[0], x[1])
    opti.minimize(casadi.sumsqr(x - 2) + casadi.log1p(common))
    opti.subject_to([common <= reach, opti.bounded(-1, x[2], 0.5)])
    opti.set_value(reach, 1.5)
    opti.set_initial(x, 0.3)
    write_back(solve(decompose(opti), workers=0), opti)
    ours = [opti.debug.value(each, opti.initial()) for each in (x, opti.lam_g)]
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    theirs = opti.solve()
    assert ours == [pytest.approx(theirs.value(each), rel=1e-5) for each in (x, opti.lam_g)]


def test_scenarios_give_the_newsvendors_quantile():
    problem = from_scenarios(newsvendor, [f"s{demand}" for demand in range(1, 11)], price=4.0)
    result = solve(problem, workers=0)
    assert result.shared["ROOT"] == pytest.approx([8])  # where P(demand ≤ order) passes 3/4
    assert result.objective == pytest.approx(-(4 * 5.2 - 8 + 1))
    assert len({built(discipline).function for discipline in problem.disciplines}) == 1
    write_back(result, last := newsvendor("s10", 4.0), scenario="s10")
    assert (last.sold.value, last.dual[last.stock]) == pytest.approx((8, 0.4), rel=1e-6)


def test_a_scenario_needs_its_nodes():
    with pytest.raises(ProblemError, match="s1: its model has no _mpisppy_node_list"):
        solve(from_scenarios(lambda name: plants(1), ["s1"]), workers=0)
