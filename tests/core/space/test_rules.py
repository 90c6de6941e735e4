import pytest

from abob_core import AbobError, Choice, Float, Int, Space
from abob_core.space.expressions import MAX_DEPTH, Parser
from abob_core.space.rules import Rules

VALUES = {
    "a": 6, "b": 4, "a-b": 100, "io-threads": 2, "net.ipv4.tcp_rmem[1]": 87380, "gzip": "on",
    "my knob": 1.5, "fast": True, "not": 3, "file:level": 9, "notes": 1,
}  # fmt: skip


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("a + b * 2 == 14 and (a + b) * 2 == 20", True),
        ("a - b - 1 == 1 and a / b / 3 == .5 and a % b == 2 and -a < - -b", True),
        ("a-b == 100 and io-threads-1 == 1", True),
        ("net.ipv4.tcp_rmem[1] <= 1e5 and my knob > 1 and file:level == 9", True),
        ("`not` == 3 and notes == 1", True),
        ("gzip == 'on' and gzip != \"off\"", True),
        ("gzip == “on”", True),
        ("1 < b < a <= 5", False),
        ("not a < b and fast or b > 9", True),
        ("not (a > b or fast == false)", False),
        ("a / (b - 4) > 0", False),
        ("gzip < 3", False),
        ("gzip == 'on' or gzip < 3", True),
        ("a" + " + 0" * 2000 + " == 6", True),
    ],
)
def test_conditions_mean_what_they_say(text, holds):
    assert Parser(text, VALUES).condition()(VALUES) is holds


SPACE = Space([Int("a", 1, 8), Int("b", 1, 8), Choice("gzip", ["on", "off"])])
START = {"a": 1, "b": 1, "gzip": "off", "memory": 10}


def rules(constraints=(), only_if=(), space=SPACE, start=START):
    read = Rules(constraints, only_if, space.names, start)
    read.check(space)
    return read


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("aa < 3", "unknown knob 'aa'. Did you mean 'a'"),
        ("gzip == on", "Text goes in quotes"),
        ("a < 4MB", "Write a plain number"),
        ("a = 3", "write =="),
        ("a < 3 && b < 3", "write and"),
        ("a + b", "no condition"),
        ("a", "neither true nor false"),
        ("a <", "ends too soon"),
        ("", "ends too soon"),
        ("(a < 3", "ends too soon"),
        ("a < 'x'", "text can only be compared"),
        ("__import__('os').system('true')", "unknown knob '__import__'"),
        ("a.real > 0", "unknown knob 'a.real'"),
        ("a > 9", "no configuration was found that satisfies the constraint 'a > 9'"),
        ("(" * 500 + "a > 1" + ")" * 500, f"more than {MAX_DEPTH} deep"),
        ("not " * 500 + "a > 1", f"more than {MAX_DEPTH} deep"),
        ("-" * 500 + "a > 1", f"more than {MAX_DEPTH} deep"),
        ("a + " * 5000 + "a > 1", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_constraint_names_its_cause(text, cause):
    with pytest.raises(AbobError, match=cause):
        rules([text])


def test_the_stated_depth_is_allowed():
    assert rules(["(" * MAX_DEPTH + "a > 1" + ")" * MAX_DEPTH])


def test_constraints_that_exclude_each_other_are_refused():
    with pytest.raises(AbobError, match="all the constraints together"):
        rules(["a < b", "b < a"])


@pytest.mark.parametrize(
    ("text", "start", "cause"),
    [
        ("gzip == 'on'", START, "a colon"),
        ("a: gzip == 'onn'", START, "no configuration was found"),
        ("memory: a > 1", START, "memory is not tuned"),
        ("a: gzip == 'on'", {}, "no baseline"),
    ],
)
def test_a_bad_only_if_names_its_cause(text, start, cause):
    with pytest.raises(AbobError, match=cause):
        rules(only_if=[text], start=start)


def test_inactive_knobs_go_back_to_the_baseline_in_a_chain():
    chain = rules(only_if=["b: a > 1", "a: gzip == 'on'"])
    assert chain.conform({"a": 5, "b": 5, "gzip": "off"}) == {"a": 1, "b": 1, "gzip": "off"}
    assert chain.conform({"a": 5, "b": 5, "gzip": "on"}) == {"a": 5, "b": 5, "gzip": "on"}


def test_a_constraint_may_name_a_knob_that_is_not_tuned():
    bounded = rules(["a * b <= memory"])
    assert max(config["a"] * config["b"] for config in bounded.restrict(SPACE)) == 10


def test_a_large_space_is_covered_in_full_within_its_constraints():
    space = Space([Float("a", 0, 1), Float("b", 0, 1)])
    covered = rules(["a + b < 0.3"], space=space, start={}).restrict(space)
    assert len(covered) == 256
    assert all(config["a"] + config["b"] < 0.3 for config in covered)
