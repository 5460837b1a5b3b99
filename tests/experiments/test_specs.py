import codecs
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import specs, systems
from mdp import InputError

PUMP = systems.example("repair-rate")


def pump(**overrides):
    return specs.load(tomllib.loads(PUMP), overrides)


@pytest.mark.parametrize("name", systems.names())
def test_every_system_has_a_summary_and_a_valid_example(name):
    assert systems.summary(name)
    assert specs.load(tomllib.loads(systems.example(name))).validated().system == name


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + PUMP.encode(),
        PUMP.replace("\n", "\r\n").encode(),
        PUMP.replace("\n", "\r").encode(),
        PUMP.replace("\n", "\r\n").encode("utf-16"),
        f"# coût en €\n{PUMP}".encode("cp1252"),
        PUMP.replace(" = ", "\xa0=\xa0").encode(),
    ],
    ids=["mark", "windows", "old mac", "utf-16", "code page", "pasted"],
)
def test_a_spec_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "spec.toml").write_bytes(saved)
    assert specs.load(tmp_path / "spec.toml") == specs.Source(tomllib.loads(PUMP), tmp_path)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (b"rate = 0,5", "line 1.*decimal point"),
        ("a = 1\nsystem = \u201crestart\u201d".encode(), "line 2.*straight quotes"),
        (rb'data = "C:\Users\log.csv"', "single quotes"),
        ('data = "coût.csv"'.encode("cp1252"), "line 1.*UTF-8"),
        (b"a = " + b"[" * 10_000 + b"]" * 10_000, "nested"),
        (b"a = " + b"[" * 40 + b"]" * 40, "nested"),
        (b"a" + b".a" * 100_000 + b" = 1", "nested"),
        (b"a = " + b"1" * 5000, "not valid TOML"),
        (b"#" * (specs.MAX_BYTES + 1), "larger than 16 MB"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_unreadable_specs(tmp_path, saved, message):
    (tmp_path / "spec.toml").write_bytes(saved)
    with pytest.raises(InputError, match=message):
        specs.load(tmp_path / "spec.toml")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"system": "repair_rate"}, 'no system "repair_rate"; did you mean "repair-rate"'),
        ({"system": None}, "names no system"),
        ({"slow.rate": None, "slow.rat": 1}, 'unknown key "slow.rat"; did you mean "rate"'),
        ({"colour": 1}, "the keys here are system, tolerance, lifetime"),
        ({"work.maen": 1}, 'unknown key "work.maen"; did you mean "mean"'),
        ({"work.family": "gama"}, 'work.family.*"gama".*"gamma"'),
        ({"slow.rate": None}, "slow.rate is missing"),
        ({"slow.rate": -1}, "slow.rate = -1: must be above 0"),
        ({"slow.rate": "1"}, 'slow.rate = "1": must be a number'),
        ({"slow.rate": True}, "slow.rate = true: must be a number"),
        ({"down.cost_rate": float("nan")}, "down.cost_rate = nan: must be a finite number"),
        ({"work.mean": -2}, "work.mean = -2: must be above 0"),
        ({"may_switch": "no"}, "must be true or false"),
        ({"slow.rate.high": 1}, "slow.rate is 1, which has no keys"),
        ({"slow..rate": 1}, "is not a key"),
    ],
)
def test_a_mistake_gets_its_key_its_value_and_a_remedy(overrides, message):
    with pytest.raises(InputError, match=message):
        pump(**overrides).validated()


def test_overrides_reach_into_lists_and_leave_the_original_alone():
    original = pump(work={"family": "discrete", "values": (1, 2), "probabilities": [0.5, 0.5]})
    assert original.changed({"work.values.1": 5, "work.values[0]": 3}).data["work"]["values"] == [3, 5]
    assert original.data["work"]["values"] == [1, 2]
    with pytest.raises(InputError, match="a list of 2"):
        original.changed({"work.values.2": 5})


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=40)
@given(st.dictionaries(st.text(), VALUES, max_size=3))
def test_a_spec_written_out_reads_back(data):
    assert tomllib.loads(specs.load(data).toml()) == data


@given(st.data())
def test_any_value_at_any_key_is_accepted_or_refused_cleanly(data):
    source = specs.load(tomllib.loads(systems.example(data.draw(st.sampled_from(systems.names())))))
    key = data.draw(st.sampled_from([*source.data, *(key for key, _ in specs.leaves(source.data))]))
    try:
        spec = source.changed({key: data.draw(VALUES)}).validated()
    except InputError as error:
        assert "pydantic" not in str(error) and "function-" not in str(error)
    else:
        assert spec.system in systems.names()
