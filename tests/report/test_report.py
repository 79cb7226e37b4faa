"""Reports, in a real browser."""

import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import SHAPE, call, events, needs, write_image, write_table
from surface_support import surface_study

from bidslin.cli.simulate import main as simulate


@pytest.fixture(scope="module")
def browser():
    flags = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=needs("chromium"), args=flags)


def opened(browser, path, figures=1):
    """The page, once it is known that its figures load, nothing is fetched and the console is clean."""
    page, trouble = browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("data:", path.as_uri())) or trouble.append(request.url),
    )
    page.goto(path.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach((each) => { each.open = true })")
    widths = page.evaluate(
        "Promise.all([...document.images].map((image) => image.decode().then(() => image.naturalWidth)))"
    )
    assert len(widths) >= figures and min(widths) > 300
    if page.locator("#viewer").count():
        page.locator("#viewer-readout", has_text="mm").wait_for()
    assert trouble == []
    return page


def test_subject_and_group_reports_come_from_the_derivatives_alone(browser, results, tmp_path):
    out = shutil.copytree(results.out, tmp_path / "out")
    call(tmp_path / "no-dataset", out, "group", "--reports-only", "--participant-label", "01").ok()
    text = opened(browser, out / "sub-01.html", 9).inner_text("body")
    for expected in (
        "Main results",
        "variance inflation",
        "whitened spectrum",
        "predicted tSNR at 3 T",
        "AR(6)",
        "Worsley et al. 2002. A general",
    ):
        assert expected in text
    page = opened(browser, out / "group.html", 12)
    assert all(
        each in page.inner_text("body")
        for each in (
            "8 subjects were combined by mixed effects",
            "between-subject variance",
            "Each input's effect",
        )
    )
    page.select_option("#viewer-layer", label="face (dataset task-objects)")
    page.locator(
        "#viewer-readout", has_text=f"z = {results.map('face', 'z', 'dataset').max():.1f}"
    ).wait_for()
    before = page.inner_text("#viewer-readout")
    page.locator("canvas").first.click(position={"x": 150, "y": 100})
    assert page.inner_text("#viewer-readout") != before


def test_users_text_stays_text(browser, data):
    names = ["<script>alert(1)</script>", "$\\frac{x$ & {{7*7}}"]
    data.subjects(2, table=events(names))
    done = data.fit("--report", "--exclude", "sub-02", level="group")
    for name in ("sub-01", "group"):
        text = opened(browser, done.out / f"{name}.html").inner_text("body")
        assert all(each in text for each in names)
    assert "excluded by --exclude" in text


def test_methods_say_what_ran_and_reports_follow_changes(one):
    done = one.fit(
        "--report",
        "-s",
        4,
        "--noise-model",
        "ols",
        "--hrf",
        "glover",
        "--correction",
        "bonferroni",
        level="participant",
    )
    methods, page = (done.out / "logs" / "sub-01_methods.txt").read_text(), done.out / "sub-01.html"
    assert (
        all(each in methods for each in ("4 mm FWHM", "ordinary least squares", "glover", "Bonferroni"))
        and "Worsley" not in methods
    )
    one.fit(level="participant", out=done.out)
    assert not page.exists()
    one.fit("--report", level="participant", out=done.out)
    stamp = page.stat().st_mtime_ns
    one.fit("--report", level="participant", out=done.out)
    assert page.stat().st_mtime_ns == stamp and "AR(6)" in page.read_text()


@pytest.mark.slow
def test_many_subjects_and_contrasts(browser, data, tmp_path):
    rng = np.random.default_rng(0)
    for subject, contrast in [(n, 0) for n in range(200)] + [(n, c) for n in range(3) for c in range(1, 30)]:
        for stat, values in (
            ("effect", rng.normal(0.5, 8 if subject == 17 else 1, SHAPE)),
            ("variance", np.ones(SHAPE)),
        ):
            write_image(
                tmp_path
                / "maps"
                / f"sub-{subject:03}_task-x_space-MNI152_contrast-c{contrast}_stat-{stat}_statmap.nii",
                values,
            )
    done = data.fit("--from-maps", tmp_path / "maps", "--report", level="group")
    page = browser.new_page()
    page.goto((done.out / "group.html").as_uri())
    assert (
        page.evaluate("document.body.scrollHeight") < 12_000
        and (done.out / "group.html").stat().st_size < 12e6
    )
    assert "Standing out: sub-017." in opened(browser, done.out / "group.html", 60).inner_text("body")


@pytest.mark.parametrize("name", ["haxby", "studyforrest"])
def test_real_data(browser, shared, tmp_path, name):
    only = ["--exclude", *(f"run-{n}" for n in range(3, 13))] * (name == "haxby")
    call(shared / name, tmp_path, "participant", "--report", "--contrast", "c=house - face", *only).ok()
    opened(browser, next(tmp_path.glob("sub-*.html")), 4)


@pytest.mark.parametrize(
    ("simulation", "options", "expected"),
    [
        (["adaptation", "--shape", 10, 10, 10], ["adaptation"], "The response in each cycle"),
        (
            ["phase-encoded", "--shape", 10, 10, 10, "--runs", 1],
            ["adaptation", "--cycle-period", 60],
            "The response in each cycle",
        ),
        (
            ["linearity", "--shape", 10, 10, 10, "--runs", 1, "--noise", 0.2],
            ["linearity", "--localizer-task", "localizer", "--n-null", 2000],
            "short response overestimates",
        ),
        (["calcium", "--volumes", 80], ["calcium"], "dF/F"),
    ],
)
@pytest.mark.slow
def test_each_analysis_has_its_section(browser, tmp_path, simulation, options, expected):
    assert simulate([tmp_path / "bids", "--subjects", 1, "--scenario", *simulation]) == 0
    call(tmp_path / "bids", tmp_path / "out", "group", "--report", "--analysis", *options).ok()
    for name in ("sub-01", "group"):
        assert expected in opened(browser, tmp_path / "out" / f"{name}.html").inner_text("body")


@pytest.mark.slow
def test_surfaces_regions_and_trials(browser, tmp_path):
    data = surface_study(tmp_path / "bids")
    write_table(tmp_path / "atlas.tsv", {"index": [1], "name": ["<i>all</i>"]})
    regions = ["--atlas", write_image(tmp_path / "atlas.nii", np.ones(SHAPE)), "--aggregate", "mean"]
    for options, expected in (
        (["--space", "fsLR"], "CortexLeft"),
        (["--space", "fsaverage3"], "no mesh was found"),
        (regions, "<i>all</i>"),
    ):
        done = data.fit(
            "--report", "--participant-label", "01", "02", "--contrast", "a=a", *options, level="group"
        )
        for name in ("sub-01", "group"):
            assert expected in opened(browser, done.out / f"{name}.html", 2).inner_text("body")
    done = data.fit("--report", "--participant-label", "01", "--analysis", "betaseries")
    assert "10 trials of a, b, by LSS" in opened(browser, done.out / "sub-01.html").inner_text("body")
