import base64
import dataclasses
import html
import os
import re
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import batchfit as bf
from batchfit.report import fit_plots
from batchfit.report.page import Page, Picture, Section
from batchfit.results.basin.result import BasinResult
from batchfit.results.many import Results
from batchfit.results.saveable import Saveable

# Markup, a template's braces, and mathtext that does not parse.
COLUMN, RATE, RUN = "<b>y</b> $x^$", "k&<i>$_$", "</title><em>{{ 7 * 7 }}"
CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
]


MEASURES = "state", "parameter", "observation", "prediction"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Saved and loaded, so without its model."""
    model = bf.ODE(
        lambda t, x, p: jnp.array([-p[RATE] * x[0], p[RATE] * x[0] - p["loss"] * x[1]]),
        states=["a", "b"],
        parameters={RATE: bf.Parameter(1.0, lower=0), "loss": bf.Parameter(0.2, lower=0)},
        observe={COLUMN: bf.Observation("b", scale="log")},
        initial={"a": 1, "b": 0},
        t0=0,
    )
    t = np.linspace(0.5, 10, 20)
    noise = np.exp(0.05 * np.random.default_rng(0).standard_normal((2, len(t))))
    values = (np.exp(-0.2 * t) - np.exp(-t)) / 0.8 * noise
    data = [bf.Data(t, {COLUMN: y}, name=name) for y, name in zip(values, [RUN, "b"], strict=True)]
    fitted = bf.fit(model, data, objective=bf.Strong4DVar(substeps=4), starts=3)
    return bf.load(fitted.save(tmp_path_factory.mktemp("fit")))


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    return result.report(tmp_path_factory.mktemp("page") / "report.html")


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes if axes.get_title("left")}


def test_the_plot_shows_data_curve_band_and_hidden_states(result):
    figure = result.plot()
    drawn = panels(figure)
    assert list(drawn) == [
        f"{run}: {name}" for name in (COLUMN, "a (hidden)") for run in (RUN, "b")
    ]
    dots, curve = drawn[f"b: {COLUMN}"].lines
    np.testing.assert_allclose(dots.get_ydata(), result.data[1][COLUMN])
    t, (rate, loss) = curve.get_xdata(), result.parameters.values()
    exact = rate / (rate - loss) * (np.exp(-loss * t) - np.exp(-rate * t))
    np.testing.assert_allclose(curve.get_ydata()[1:], exact[1:], rtol=1e-3)
    assert len(t) > len(dots.get_xdata())

    # a = exp(-rate t), so its error is t a times the rate's.
    (band,) = drawn["b: a (hidden)"].collections
    edges = band.get_paths()[0].vertices
    width = np.ptp(edges[np.isclose(edges[:, 0], 1), 1])
    reach = np.ptp(result.intervals()[RATE])
    assert width == pytest.approx(np.exp(-rate) * reach, rel=1e-3)


def test_a_verdict_is_stated_and_its_windows_are_shaded(result, monkeypatch):
    windows = [{"experiment": 1, "start": 2.0, "end": 4.5}]
    verdict = {"at_noise_level": False, "windows": windows, "text": "Wrong from 2 to 4.5."}
    monkeypatch.setattr(result, "verdict", verdict)
    drawn = panels(result.plot())
    (shade,) = drawn[f"b: {COLUMN}"].patches
    assert (shade.get_x(), shade.get_width()) == (2.0, 2.5)
    assert not drawn[f"{RUN}: {COLUMN}"].patches
    assert result._page().cautions[0].startswith(verdict["text"])


def test_names_stay_text_and_the_page_needs_nothing_else(result, report):
    text = report.read_text("utf-8")
    assert not re.search(r"<(b|i|em|script|link|a)\b|src=\"(?!data:)", text)
    for expected in (RUN, RATE, f"{result.errors[RATE]:.3g}"):
        assert expected in html.unescape(text)


def test_chromium_shows_the_page(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    # The report allows no script, so a second page inspects it in a frame.
    (tmp_path / "probe.html").write_text(
        f"""<iframe width="1100" src="{report.as_uri()}"></iframe><script>onload = () => {{
        const page = frames[0].document, root = page.documentElement;
        document.body.textContent = [
            page.title,
            [...page.images].filter(image => image.naturalWidth > 300).length,
            [...page.querySelectorAll("tbody th")].slice(0, 2).map(cell => cell.innerText),
            root.scrollWidth <= root.clientWidth,
        ].join("|") }}</script>"""
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    own = [
        f"--user-data-dir={tmp_path / 'profile'}",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    command = [browser, *CHROMIUM_FLAGS, *as_root, *own, (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    # The pictures: correlations, measured against fitted, two experiments, and the starts.
    assert f"Fit to {RUN}, b|5|{RATE},loss|true" in html.unescape(dom)


def test_only_an_earlier_report_is_replaced(tmp_path):
    @dataclasses.dataclass
    class Said(Saveable):
        text: str
        to_dict = tables = dict

        def summary(self):
            return self.text

    Said("first").report(tmp_path / "page.html")
    assert "<pre>second" in Said("second").report(tmp_path / "page.html").read_text("utf-8")
    (tmp_path / "data.csv").write_text("t,y\n")
    for path, message in [("data.csv", "not a batchfit"), (".", "folder"), ("data.csv/a", "write")]:
        with pytest.raises(bf.InputError, match=message):
            Said("").report(tmp_path / path)
    assert (tmp_path / "data.csv").read_text() == "t,y\n"


def test_the_page_of_a_basin_study_has_its_rates_and_maps():
    rows = {"set": np.repeat(["1-2", "1"], 4), "trajectory": np.tile([0, 1], 4)}
    rows |= {f"{measure}_error": np.array([0, 0, 0, 9, 9, 9, 9, np.nan]) for measure in MEASURES}
    rows["status"] = np.array(["converged"] * 7 + ["non-finite"])
    success, ends = BasinResult(rows, dict.fromkeys(MEASURES, 1.0))._page().sections
    assert [row[:2] for row in success.tables[0].rows] == [
        ["1", "0.0 (0 to 66)"],
        ["1-2", "75.0 (22 to 97)"],
    ]
    assert len(success.pictures) == 4
    np.testing.assert_array_equal(
        success.pictures[0].figure.axes[1].images[0].get_array()[:, 1], [100, 50]
    )
    assert ends.paragraphs[1].startswith("1 non-finite")


def test_the_page_of_many_fits_draws_the_worst(result):
    rows = {"name": np.array(list("abcdefgh")), "sse": np.arange(8.0), "converged": np.ones(8)}
    rows |= {"status": np.array(["stalled"] + 7 * ["converged"]), "p:loss": np.arange(8.0)}
    drawn = Results(rows, [result] * 8)._page().sections[1].pictures
    assert [picture.caption for picture in drawn] == list("ahgfed")


def test_a_fit_that_failed_everywhere_still_has_a_page(result):
    def spoiled(band):
        return band._make([band.t, *(np.full_like(part, np.nan) for part in band[1:])])

    curves = list(map(spoiled, result.uncertainty.curves))
    failed = dataclasses.replace(
        result,
        members=[member._replace(cost=np.nan, status="non-finite") for member in result.members],
        fitted=[{COLUMN: np.full(20, np.inf)}] * 2,
        estimate=dataclasses.replace(result.uncertainty, curves=curves),
    )
    assert "No start converged" in failed._page().html()


def test_letters_that_matplotlib_lacks_are_left_to_the_browser():
    figure = Figure(figsize=(2, 1))
    figure.text(0, 0, "温度 <b>\x01")
    text = Page("", sections=[Section("", pictures=[Picture(figure, "")])]).html()
    (source,) = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', text)
    assert "温度 &lt;b&gt;<" in base64.b64decode(source).decode()


@pytest.mark.parametrize(
    ("t", "scale"), [(np.geomspace(1e-3, 1e5, 30), "log"), (np.arange(1000.0), "linear")]
)
def test_time_is_logarithmic_only_if_the_samples_are(t, scale):
    trace = fit_plots.Trace("y", t, t, t, t, times=t, measured=t, residuals=0 * t)
    assert fit_plots.trace_figure([trace], []).axes[0].get_xscale() == scale


def test_many_experiments_open_with_what_they_share_and_its_bounds_and_priors(tmp_path):
    unknowns = {"k": bf.Parameter(1.0, log=True, prior=(0.8, 0.5), upper=9)}
    unknowns["a"] = bf.Parameter(1.0, lower=0, shared=False)
    model, t = bf.Curve(lambda t, p: p["a"] * 2 ** (-p["k"] * t), parameters=unknowns), range(8)
    data = [bf.simulate(model, t, noise=0.05, seed=k).replace(sd=0.05) for k in range(3)]
    text = bf.load(bf.fit(model, data).save(tmp_path / "saved")).report(tmp_path / "a.html")
    parts = ["Shared parameters", "≤ 9, log scale", "lognormal: median 0.8, log sd 0.5"]
    parts += ["Measured against fitted", "a (experiment 0)", "≥ 0", "Fit: experiment 0"]
    places = [*map(text.read_text("utf-8").index, parts)]
    assert places == sorted(places)
