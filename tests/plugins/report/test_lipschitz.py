import json

import numpy as np
import pytest

from abob_core.cli.main import main
from abob_report.analysis.smoothness import check_smoothness

LINE = np.linspace(0, 1, 41)[:, None]
SQUARE = np.random.default_rng(0).random((200, 2))
HILL = np.sin(3 * SQUARE).sum(axis=1)


@pytest.fixture
def lipschitz(capsys):
    def run(*args, status=0):
        assert main(["lipschitz", *map(str, args)]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def table(path, value):
    rows = [f"{x},{y},{value(x, y)},{x * y % 7}" for x in range(10) for y in range(10)]
    path.write_text("\n".join(["x,y,ms,other", *rows]))
    return "--trace", path, "--metric", "ms", "--minimize", "--knob-columns", "x,y"


def test_the_slope_of_a_straight_line_is_its_gradient():
    found = check_smoothness(LINE, 3 * LINE[:, 0] - 7, 0)
    assert found.real_slopes == pytest.approx(np.full(41, 3))
    assert (found.verdict, found.p_value) == ("smooth", 0.001)


def test_shuffled_values_are_seldom_called_smooth():
    rng = np.random.default_rng(1)
    verdicts = [check_smoothness(SQUARE, rng.permutation(HILL), 0).verdict for _ in range(30)]
    assert verdicts.count("rough") >= 29


def test_a_hill_under_much_noise_is_weakly_smooth():
    rng = np.random.default_rng(1)
    points = rng.random((3000, 2))
    hill = np.sin(3 * points).sum(axis=1)
    found = check_smoothness(points, hill + rng.normal(0, 1.5 * hill.std(), len(hill)), 0)
    assert found.verdict == "weak"
    assert found.ratio == pytest.approx(1.5 / np.hypot(1, 1.5), abs=0.05)


def test_wild_missing_and_repeated_arms_do_not_hide_a_hill():
    values = np.r_[1e12, np.nan, np.inf, HILL[3:], HILL[3:50]]
    found = check_smoothness(np.vstack([SQUARE, SQUARE[3:50]]), values, 0)
    assert (found.verdict, found.arms) == ("smooth", 198)


def test_a_plateau_is_smooth_and_a_needle_is_not():
    assert check_smoothness(SQUARE, (SQUARE[:, 0] < 0.1) * 1.0, 0).verdict == "smooth"
    assert check_smoothness(LINE, np.eye(41)[20], 0).verdict == "rough"


@pytest.mark.parametrize(
    ("values", "reason"),
    [(np.full(41, 0.1), "same value"), (np.r_[1, 2, 3, np.full(38, np.nan)], "and has 3")],
)
def test_too_little_evidence_gives_no_verdict(values, reason):
    found = check_smoothness(LINE, values, 0)
    assert (found.verdict, found.ratio) == ("unknown", None)
    assert reason in found.reading()


def test_a_run_gets_the_same_verdict_as_in_its_report(lipschitz, run_of, page_of):
    verdict = lipschitz(run_of("guarded")).splitlines()[0]
    assert verdict.startswith("Smooth: ")
    assert verdict in page_of("guarded").read_text()


def test_the_seed_alone_decides_the_shuffles(lipschitz, run_of):
    first, again, other = (
        json.loads(lipschitz(run_of("guarded"), "--json", *seed))
        for seed in ([], ["--seed", 0], ["--seed", 1])
    )
    assert list(first) == ["metric", "verdict", "arms", "real", "shuffled", "ratio", "p_value"]
    assert first == again
    assert first["real"] == other["real"]
    assert first["shuffled"] != other["shuffled"]


def test_a_run_with_no_rounds_gets_no_verdict(lipschitz, run_of):
    assert json.loads(lipschitz(run_of("no_rounds"), "--json"))["verdict"] == "unknown"


def test_a_trace_is_read_with_the_replay_adapters_options(lipschitz, tmp_path):
    rng = np.random.default_rng(0)
    slope = json.loads(lipschitz(*table(tmp_path / "a.csv", lambda x, y: x + y), "--json"))
    noise = json.loads(lipschitz(*table(tmp_path / "b.csv", lambda *_: rng.random()), "--json"))
    assert (slope["verdict"], slope["arms"], slope["metric"]) == ("smooth", 100, "ms")
    assert slope["real"] == pytest.approx(9)
    assert noise["verdict"] == "rough"


def test_the_help_lists_the_replay_adapters_options(lipschitz):
    assert "--knob-columns" in lipschitz("--help")


def test_a_wrong_source_gets_one_line_that_says_what_to_give(lipschitz, run_of, tmp_path):
    trace = table(tmp_path / "a.csv", max)
    for args, advice in [
        ([], "give either a run folder, or --trace"),
        ([run_of("guarded"), *trace], "give either a run folder, or --trace"),
        ([trace[1]], "give a trace with --trace"),
        ([tmp_path], "is not a run folder"),
        ([run_of("guarded"), "--metric", "p99"], "the run tuned 'rate'"),
        (["--adapter", "storage"], "is live"),
    ]:
        (line,) = lipschitz(*args, status=1).splitlines()
        assert advice in line
