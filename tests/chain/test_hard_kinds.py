"""Kinds of model on which collocation alone is wrong or gives up, against closed forms."""

import math
import warnings

import numpy as np
import pytest
from language.known import assert_within_error, least, limits_of
from scipy import special, stats

import mdp
import policies
from discretize import Continuous, Process, TimeHorizon, erlang, exponential, lognormal, normal, weibull


def age_replacement(failure_cost):
    """With a Weibull life of shape 2 and scale 1, and a preventive cost of 1."""

    def cost(t):
        return (failure_cost - (failure_cost - 1) * math.exp(-t * t)) / (math.sqrt(math.pi) / 2 * special.erf(t))

    return least(cost, 0.1, 2)[0]


@pytest.mark.parametrize(("drift", "unit"), [(0, 1), (0.2, 1), (-0.3, 1000)])
def test_stopping_a_brownian_motion(drift, unit):
    walk = Process(mdp.Discounted(rate=0.5), x=0.2 * unit, done=False)
    walk.wiener_wear("x", drift=drift * unit, deviation=unit)
    walk.action("stop", then={"done": True}, reward=lambda x: x)
    walk.end(lambda done: done)
    best, root = policies.optimise(walk, tolerance=1e-5), math.sqrt(drift**2 + 1) - drift
    assert_within_error(best, unit * math.exp(0.2 * root - 1) / root)
    ((limit, error),) = limits_of(best.policy)
    assert abs(limit - unit / root) <= error < 0.01 * unit


def test_the_perpetual_put():
    put, power = Process(mdp.Discounted(rate=0.06), x=45.0, done=False), 2 * 0.06 / 0.3**2
    put.wiener_wear("x", drift=lambda x: 0.06 * x, deviation=lambda x: 0.3 * abs(x))
    put.action("exercise", then={"done": True}, reward=lambda x: max(50 - x, 0))
    put.end(lambda done: done)
    limit = 50 * power / (1 + power)
    assert_within_error(policies.optimise(put, tolerance=1e-4), (50 - limit) * (45 / limit) ** -power)


def test_a_long_horizon():
    """Moser's problem, with exponential offers: the value grows by exp(-value) with each further step."""
    search = Process(mdp.FiniteHorizon(120), offer=0.0, taken=False)
    search.step("look", then={"offer": exponential(mean=1)})
    search.action("take", then={"taken": True}, reward=lambda offer: offer)
    search.end(lambda taken: taken)
    value = 0.0
    for _ in range(119):
        value += math.exp(-value)
    assert_within_error(policies.optimise(search, tolerance=1e-4), value)


@pytest.mark.parametrize("steps", [60, 2000])
def test_a_horizon_of_many_lives(steps):
    """The renewal function of Erlang lives. Its constant comes from the last few lives before the end."""
    unit = Process(TimeHorizon(steps))
    unit.event("failure", after=erlang(2, 1), cost=1)
    assert_within_error(policies.optimise(unit), steps - 1 / 4)


def test_a_level_many_steps_away():
    walk = Process(x=0.0)
    walk.step("go", draws={"d": erlang(2, 1)}, then=lambda x, d: {"x": x + d}, cost=1)
    walk.end(lambda x: x >= 50_000)
    assert_within_error(policies.optimise(walk), 50_000.75)


@pytest.mark.parametrize("method", ["auto", "pi"])
def test_a_prize_far_from_where_a_myopic_policy_stops(method):
    stand = Process(mdp.Discounted(rate=0.01), age=0.0, felled=False)
    stand.drift(age=1)
    stand.action("fell", then={"felled": True}, reward=lambda age: 5 + (age / 40) ** 4)
    stand.end(lambda felled: felled)
    value, age = least(lambda t: -(5 + (t / 40) ** 4) * math.exp(-t / 100), 200, 600)
    assert_within_error(best := policies.optimise(stand, method=method, tolerance=1e-4), -value)
    assert limits_of(best.policy)[-1][0] == pytest.approx(age, rel=1e-3)


def test_a_prize_a_hundred_thousand_steps_away():
    far = 1e5
    walk = Process(mdp.Discounted(rate=1 / far), x=0.0, done=False)
    walk.step("go", draws={"d": exponential(mean=1)}, then=lambda x, d: {"x": x + d})
    walk.action("stop", then={"done": True}, reward=lambda x: 10 + 100 * (x / far) ** 2)
    walk.end(lambda done: done)
    factor = math.exp(-1 / far)

    def earned(level):
        """The steps that stay below the level are Poisson, and the overshoot is exponential."""
        return factor * math.exp(-(1 - factor) * level) * (10 + 100 * (level**2 + 2 * level + 2) / far**2)

    assert_within_error(policies.optimise(walk, tolerance=1e-4), -least(lambda x: -earned(x), far, 4 * far)[0])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_waiting_that_only_discounting_ends_is_kept_on_wide_cells(tolerance):
    brand = Process(mdp.Discounted(rate=0.01), x=0.0, on=True)
    brand.drift(x=1)
    brand.action("stop", when=lambda on: on, then={"on": False})
    brand.action("start", when=lambda on: not on, then={"on": True}, cost=5)
    brand.must_act(lambda on: not on)
    brand.accrue(reward=lambda x: 1 - math.exp(-x / 60))
    assert_within_error(policies.optimise(brand, method="pi", tolerance=tolerance), 100 - 1 / (0.01 + 1 / 60))


def test_a_price_that_grows():
    share = Process(mdp.Discounted(rate=0.05), price=1.0)
    share.wiener_wear("price", drift=lambda price: 0.02 * price, deviation=lambda price: 0.2 * abs(price))
    share.accrue(reward=lambda price: price)
    assert_within_error(policies.optimise(share, tolerance=1e-4), 1 / 0.03)
    with pytest.raises(mdp.ConvergenceError, match="price grows without bound"):
        policies.optimise(share, mdp.Discounted(rate=0.015))


def test_an_amount_cannot_exploit_the_end_of_the_mesh():
    pond = Process(stock=0.0)
    pond.step(
        "harvest",
        amount={"catch": (0, math.inf)},
        then=lambda stock, catch: {"stock": stock + 1 - catch},
        reward=lambda catch: catch,
        cost=lambda stock: stock**2,
    )
    assert_within_error(policies.optimise(pond, tolerance=1e-4), 1)


@pytest.mark.parametrize("gain", [1.2, 3])
def test_an_unstable_plant(gain):
    plant = Process(x=0.0)
    plant.step(
        "steer",
        amount={"u": (-math.inf, math.inf)},
        draws={"noise": normal(0, 1)},
        then=lambda x, u, noise: {"x": gain * x + u + noise},
        cost=lambda x, u: x * x + u * u,
    )
    assert_within_error(policies.optimise(plant, tolerance=1e-3), (gain**2 + math.sqrt(gain**4 + 4)) / 2)


@pytest.mark.parametrize("chosen", [False, True])
def test_several_recurrent_classes(chosen):
    unit = Process(kind=["new", "a", "b", "c"])
    unit.must_act(lambda kind: kind == "new")
    unit.action("draw", when=lambda kind: kind == "new", then=[(0.25, {"kind": "a"}), (0.75, {"kind": "b"})])
    unit.action("pick", when=lambda kind: kind == "new" and chosen, then={"kind": "c"}, cost=1000)
    costs = {"new": 0, "a": 4, "b": 9, "c": 6}
    unit.event(
        "failure", after=weibull(shape=2, scale=1), when=lambda kind: kind != "new", cost=lambda kind: costs[kind]
    )
    unit.action("replace", when=lambda kind: kind != "new", restarts="failure", cost=1)
    value = age_replacement(6) if chosen else (age_replacement(4) + 3 * age_replacement(9)) / 4
    assert_within_error(best := policies.optimise(unit), value)
    assert best.policy(kind="b", failure_age=4) == "replace"


def test_no_lump_sum_makes_up_for_a_lower_gain():
    """Nothing runs once the venture is won or lost, and the process stays there."""
    venture = Process(x=3.0, state=["open", "won", "lost"])
    venture.wiener_wear("x", drift=-0.5, deviation=1, when=lambda state: state == "open")
    venture.event("win", as_soon_as=lambda x, state: state == "open" and x >= 4, then={"state": "won"})
    venture.event("lose", as_soon_as=lambda x, state: state == "open" and x <= 0, then={"state": "lost"})
    venture.action("sell", when=lambda state: state == "open", then={"state": "lost"}, reward=1e4)
    venture.accrue(reward=lambda state: {"open": 0, "won": 100, "lost": 10}[state])
    assert_within_error(best := policies.optimise(venture, tolerance=1e-4), 10 + 90 * math.expm1(3) / math.expm1(4))
    assert best.policy(state="open", x=0.1) == "wait"


@pytest.mark.parametrize("drifts", [False, True])
def test_an_action_that_is_forced_for_want_of_an_event_is_pointed_out(drifts):
    def machine():
        own = Process(mdp.Discounted(rate=0.01), on=True, hours=0.0)
        own.event("tick", rate=1, when=lambda on: on)
        own.drift(hours=lambda on: on * drifts)
        own.action("stop", when=lambda on: on, then={"on": False})
        own.action("start", when=lambda on: not on, then={"on": True, "hours": 0}, cost=5)
        own.accrue(cost=(lambda on, hours: on * (10 + hours)) if drifts else lambda on: 10 * on)
        return own

    with pytest.warns(UserWarning, match="at on = False no event runs"):
        assert policies.optimise(machine()).value > 999
    (idle := machine()).event("idle", rate=1)
    assert policies.optimise(idle).value == 0
    (forced := machine()).must_act(lambda on: not on)
    with warnings.catch_warnings(action="error"):
        policies.optimise(forced)


def test_a_long_life_that_is_seen_weekly():
    unit = Process(down=False)
    life = weibull(shape=3, scale=900)
    unit.event("failure", after=life, when=lambda down: not down, age="age", then={"down": True}, cost=5000)
    unit.event("visit", after=7)
    unit.action("replace", at="visit", then={"down": False}, restarts="failure", cost=1000)
    unit.accrue(cost=lambda down: 200 * down)
    ages = 7.0 * np.arange(1, 200)
    cycles = 7 * np.cumsum(life.sf(ages - 7))
    value = np.min((1000 + 5000 * life.cdf(ages) + 200 * (cycles - life.limited_mean(ages))) / cycles)
    assert_within_error(policies.optimise(unit), value)


def test_a_short_timer_within_a_long_one():
    plant = Process()
    plant.event("check", after=3, cost=1)
    plant.event("overhaul", after=200, cost=10, restarts="check")
    assert_within_error(policies.optimise(plant), 76 / 200)


def growing(law, power):
    unit = Process()
    unit.event("failure", after=law, age="age")
    unit.accrue(cost=lambda age: age**power)
    return unit


def test_a_growing_cost_in_a_heavy_tail():
    assert_within_error(policies.optimise(growing(lognormal(mean=1, cv2=9), 2)), 10**3 / 3)


@pytest.mark.parametrize(("shape", "power"), [(2.5, 2), (2, 1)])
def test_a_cost_that_outgrows_its_tail_is_refused(shape, power):
    with pytest.raises(mdp.ConvergenceError, match="heavy tail"):
        policies.optimise(growing(stats.lomax(shape), power))


def test_a_cost_that_grows_exponentially_with_an_age():
    unit = Process()
    unit.event("failure", after=erlang(2, 2), age="age", cost=lambda age: math.exp(0.7 * age))
    assert_within_error(policies.optimise(unit), 1 / 0.3**2 / 2)


def drawn(shape):
    level = Process(x=0.0)
    level.step("go", then={"x": stats.pareto(shape)}, cost=lambda x: x * x)
    return level


def test_a_state_with_a_heavy_tail():
    assert_within_error(policies.optimise(drawn(3)), 3)
    with pytest.raises(mdp.ConvergenceError, match="x grows without bound"):
        policies.optimise(drawn(2), method="pi", tolerance=1e-3)


def test_a_variable_too_far_from_zero_for_the_tolerance_is_named():
    level = Process(x=1e8)
    level.step("go", draws={"e": normal(0, 1)}, then=lambda x, e: {"x": 5e7 + x / 2 + e}, cost=lambda x: (x - 1e8) ** 2)
    with pytest.warns(UserWarning, match="x is too far from 0"):
        found = policies.optimise(level)
    assert not found.converged and abs(found.value - 4 / 3) <= found.error < 1e-3


@pytest.mark.parametrize("origin", [-500.0, 1e6])
def test_a_variable_far_from_zero(origin):
    unit = Process(clock=origin)
    unit.drift(clock=1)
    unit.event("failure", rate=lambda clock: 2 * max(clock - origin, 0), cost=5, then={"clock": origin})
    unit.action("replace", cost=1, then={"clock": origin})
    assert_within_error(policies.optimise(unit, tolerance=1e-4), age_replacement(5))


@pytest.mark.parametrize("best", [1e-10, 1e12])
def test_an_amount_of_any_size(best):
    stall = Process()
    stall.step("sell", amount={"q": (0, math.inf)}, reward=lambda q: q / best * (2 - q / best))
    assert_within_error(policies.optimise(stall), 1)


@pytest.mark.parametrize(
    ("most", "words"),
    [
        (math.inf, {"reward": lambda q: q}),
        (math.inf, {"reward": lambda q: np.log1p(q)}),
        (1, {"reward": lambda q: -math.log(q)}),
        (1, {"reward": lambda q: math.sqrt(q), "time": "q"}),
    ],
)
def test_an_amount_with_no_optimum_is_refused(most, words):
    stall = Process()
    stall.step("sell", amount={"q": (0, most)}, **words)
    with pytest.raises(mdp.ConvergenceError, match='"q" has no optimum'):
        policies.optimise(stall)


def test_an_amount_with_no_optimum_is_refused_beside_a_draw():
    unit = Process(x=0.0)
    words = {"then": {"x": exponential(mean=2.7)}, "cost": lambda x, u: 4.13 - 1.9 * x * math.log1p(u / 37.3)}
    unit.step("run", amount={"u": (0, math.inf)}, **words)
    with pytest.raises(mdp.ConvergenceError, match='"u" has no optimum'):
        policies.optimise(unit)


def test_a_chain_whose_costs_span_sixty_orders():
    line = Process(down=False)
    line.event("fail", rate=0.0137, when=lambda down: not down, then={"down": True})
    line.event("fix", after=stats.lomax(2.35, scale=9.1), when=lambda down: down, then={"down": False}, age="t")
    line.accrue(cost=lambda down, t: t * down)
    truth = 9.1**2 / (1.35 * 0.35) / (1 / 0.0137 + 9.1 / 1.35)
    for method in ("pi", "lp"):
        assert_within_error(policies.optimise(line, method=method, cells=64), truth)
    with pytest.raises(mdp.ConvergenceError, match=r'method "vi" cannot solve .* rounding'):
        policies.optimise(line, method="vi", cells=64)


def test_a_lot_size_with_no_holding_cost_gives_the_limit_with_a_warning():
    store = Process(stock=Continuous(0, low=0))
    store.drift(stock=-120)
    store.must_act(lambda stock: stock <= 0)
    lot = {"amount": {"q": (1, math.inf)}, "then": lambda q: {"stock": q}, "cost": lambda q: 800 + 3 * q}
    store.action("order", when=lambda stock: stock <= 0, **lot)
    with pytest.warns(UserWarning, match='"q" has no optimum'):
        assert_within_error(best := policies.optimise(store), 360)
    assert "order when stock is at most 0" in str(best)


def test_a_workload_whose_jobs_have_no_third_moment():
    """By the Pollaczek-Khinchine formula. Rounding in the far values must not count as a want of panels."""
    server = Process(work=Continuous(0, low=0))
    server.drift(work=-1)
    size = stats.lomax(2.5, scale=1.5)
    server.event("job", rate=0.5, draws={"size": size}, then=lambda work, size: {"work": work + size})
    server.accrue(cost=lambda work: work)
    assert_within_error(policies.optimise(server, tolerance=1e-4), 3)


def test_an_unstable_queue_is_refused():
    server = Process(work=Continuous(0, low=0))
    server.drift(work=-1)
    server.event("job", rate=2, draws={"size": exponential(mean=1)}, then=lambda work, size: {"work": work + size})
    server.accrue(cost=lambda work: work)
    with pytest.raises(mdp.ConvergenceError, match="work grows without bound"):
        policies.optimise(server)
