"""The page as Chromium shows it."""

import base64
import functools
import itertools
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from abob_core import read_result
from harness import require_programs

PHONE, LAPTOP = 360, 1280
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
SHOWN = """async () => {
    document.querySelectorAll("details").forEach(details => details.open = true);
    await Promise.all([...document.images].map(image => image.decode()));
    return [...document.images].map(image => (
        {address: image.currentSrc, alt: image.alt, width: image.getBoundingClientRect().width}
    ));
}"""
LABELS = """svg => {
    document.body.innerHTML = svg;
    const frame = document.querySelector("svg");
    const {width, height} = frame.viewBox.baseVal;
    frame.style = `position: fixed; left: 0; top: 0; width: ${width}px; height: ${height}px`;
    const labels = [...frame.querySelectorAll("text")].map(text => ({
        ...text.getBoundingClientRect().toJSON(),
        text: text.textContent,
        size: parseFloat(getComputedStyle(text).fontSize),
    }));
    return {width, height, labels};
}"""


@pytest.fixture(scope="module")
def browser():
    require_programs("chromium")
    with sync_playwright() as playwright:
        program = shutil.which("chromium")
        chromium = playwright.chromium.launch(executable_path=program, args=OFFLINE, timeout=0)
        yield chromium
        chromium.close()


@pytest.fixture(scope="module")
def tab(browser):
    page = browser.new_page()
    page.set_default_timeout(300_000)
    return page


@pytest.fixture(scope="module")
def easel(browser):
    """A page on which to measure the text inside a picture."""
    return browser.new_page()


@pytest.fixture
def show(tab, page_of):
    def opened(scene, width=LAPTOP):
        tab.set_viewport_size({"width": width, "height": 740})
        tab.goto(page_of(scene).as_uri())
        return tab

    return opened


@functools.cache
def drawing(easel, address):
    return easel.evaluate(LABELS, base64.b64decode(address.partition(",")[2]).decode())


def words(easel, page, section):
    address = page.locator(f"#{section} img").first.evaluate("image => image.currentSrc")
    return [label["text"] for label in drawing(easel, address)["labels"]]


def overlap(a, b):
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    down = min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])
    return min(across, down) > 1


def test_every_kind_of_run_is_legible_on_a_phone_and_on_a_laptop(scene, show, easel):
    for width in (PHONE, LAPTOP):
        page = show(scene, width)
        images = page.evaluate(SHOWN)
        assert bool(images) == (scene != "no_rounds")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        answer = page.locator(".answer").bounding_box()
        assert answer["y"] + answer["height"] < 740
        assert not re.search(r"\b(nan|inf|None)\b", page.inner_text("main"))
        for image in images:
            assert len(image["alt"]) > 30
            drawn = drawing(easel, image["address"])
            for label in drawn["labels"]:
                assert label["size"] * image["width"] / drawn["width"] >= 11
                assert -1 <= label["left"] <= label["right"] <= drawn["width"] + 1, image["alt"]
                assert -1 <= label["top"] <= label["bottom"] <= drawn["height"] + 1, image["alt"]
            pairs = itertools.combinations(drawn["labels"], 2)
            assert not [(a["text"], b["text"]) for a, b in pairs if overlap(a, b)], image["alt"]


def test_the_page_shows_everything_with_no_script_and_asks_for_nothing(browser, page_of):
    with browser.new_context(java_script_enabled=False, offline=True) as context:
        page, asked, complaints = context.new_page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(page_of("guarded").as_uri(), timeout=0)
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
    assert drawn == [True] * 6
    assert [url for url in asked if not url.startswith("data:")] == [page_of("guarded").as_uri()]
    assert not complaints


def test_the_page_opens_with_the_configuration_the_gain_and_the_command(show, run_of):
    page, result = show("guarded"), read_result(run_of("guarded"))
    assert page.inner_text("h1") == f"Use x={result.best['x']} y={result.best['y']}"
    for figure in (result.gain.ratio, result.gain.low, result.gain.high):
        assert f"{figure:.2f}" in page.inner_text("#gain")
    assert page.inner_text("#command") == f"abob best {run_of('guarded')} --format env"


def test_no_command_is_offered_where_the_baseline_is_best(show):
    page = show("one_arm")
    assert page.inner_text("h1") == "Keep the baseline"
    assert page.locator("#command").count() == 0


def test_the_timeline_marks_the_baseline_breaches_and_failures(show, easel):
    labels = words(easel, show("guarded"), "timeline")
    assert {"tuned", "baseline", "guard breach", "failed round"} <= set(labels)
    assert "workload change" not in labels


def test_the_timeline_marks_the_changes_that_the_learner_detected(show, easel, run_of):
    assert read_result(run_of("simulated")).changes
    assert "workload change" in words(easel, show("simulated"), "timeline")


def test_the_axes_name_their_units(show, easel):
    page = show("simulated")
    for section, labels in {
        "timeline": {"throughput (MB/s)", "time (rounds)"},
        "landscape": {"throughput (MB/s)", "chunk_kb", "inflight"},
        "allocation": {"share of rounds (%)", "time (rounds)", "cluster (number)"},
        "knobs": {"throughput (MB/s)"},
        "lipschitz": {"slope (MB/s per knob range)", "configurations (%)"},
        "regret": {"regret (MB/s, summed)", "time (rounds)"},
    }.items():
        assert labels <= set(words(easel, page, section))
    # Which knob's panel comes first depends on the run.
    assert {"chunk_kb", "inflight"} & set(words(easel, page, "knobs"))


def test_the_landscape_is_over_the_two_of_thirty_knobs_that_matter(show, easel):
    page = show("thirty_knobs")
    assert {"net.ipv4.knob_7", "net.ipv4.knob_20"} <= set(words(easel, page, "landscape"))
    assert page.locator("#knobs img").count() == 30
    assert "3 of the 30 knobs" in page.inner_text("#knobs .reading")


def test_the_best_setting_of_a_minimised_heavy_tailed_metric_is_its_lowest(show):
    caption = show("minimised").locator("#knobs figcaption").first.text_content()
    best, worst = re.search(r"threads Best near (\d+) .* worst near (\d+)", caption).groups()
    assert 6 <= int(best) <= 24
    assert int(worst) > 200


def test_a_fleets_pictures_allow_for_each_hosts_speed(show):
    page = show("fleet")
    assert "x Best at 6 " in page.locator("#knobs figcaption").first.text_content()
    assert "host's speed" in page.inner_text("#run")


def test_users_markup_and_maths_stay_text(show, easel):
    page = show("hostile")
    assert page.locator("script, [onerror]").count() == 0
    for text in ("</code><script>document.title='ran'</script>", r"$\frac{1}{$ {{7*7}} &amp;"):
        assert text in page.inner_text("main")
    labels = words(easel, page, "landscape")
    assert {"مرحبا", "True", "1", "_hidden"} <= set(labels)
    assert any(label.startswith(r"$\fr") for label in labels)
    assert any(label.startswith("日本") for label in labels)
