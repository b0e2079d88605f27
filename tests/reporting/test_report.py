import base64
import re
import shutil

import numpy as np
import pytest

from synthetic import make_log
from tsfm_calib import audit, calibrate, evaluate
from tsfm_calib.reporting.charts import audit_drawings

NAMES = {"s0": '<script>document.title="ran"</script>', "s1": "$\\frac{a$ & 東京 " + "long " * 30}


@pytest.fixture(scope="module")
def result():
    before, after = (make_log(width=width).replace(NAMES) for width in (0.6, 1))
    return audit(after.assign(**{"<b>shop": "<img src=x>"}), before=before, by="<b>shop")


@pytest.fixture(scope="module")
def reports(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    result.report(folder / "audit.html")
    evaluate({"<i>model": make_log().replace(NAMES)}, method="aci").report(folder / "evaluation.html")
    return folder


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("no Chromium")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def test_names_stay_text_in_the_page_its_figures_and_the_notebook(result, reports):
    page = (reports / "audit.html").read_text("utf-8")
    figures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page)]
    assert len(figures) >= 8
    assert "&lt;script&gt;" in page
    for text in (page, (reports / "evaluation.html").read_text("utf-8"), result._repr_html_(), *figures):
        assert not re.search("<script|<b>|<i>|<img src=x", text)


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.parametrize("name", ["audit.html", "evaluation.html"])
def test_the_page_fits_a_browser_and_needs_no_network(browser, reports, name, width):
    page, requests, errors = browser.new_page(viewport={"width": width, "height": 800}, offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto((reports / name).as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert errors == []
    assert page.title() != "ran"
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("document.images.length > 5 && [...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator(".verdict").first.bounding_box()["y"] < 200
    assert page.locator("summary", has_text=NAMES["s0"]).count() == 1


def test_a_report_of_ten_thousand_series_stays_small(tmp_path):
    audit(make_log(series=10_000, origins=20, horizon=1, levels=(0.1, 0.9)), report=tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 5e6
    assert "of 10,000" in (tmp_path / "report.html").read_text("utf-8")


def test_the_plot_shows_rolling_coverage_before_and_after(result):
    import matplotlib

    matplotlib.use("agg")
    lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[0].lines}
    assert lines["After"].min() == result.rolling["coverage"].min()
    assert lines["Before"].min() == result.before.rolling["coverage"].min()


def test_the_page_names_its_subject_and_leads_with_plain_words(tmp_path):
    make_log().assign(model="chronos-2").to_parquet(tmp_path / "sales.parquet")
    audit(tmp_path / "sales.parquet", report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    places = [page.index(words) for words in ("sales.parquet", "chronos-2", "too narrow", "MaxUC", "RMSCE")]
    assert places == sorted(places)


def test_a_combination_shows_its_weights_through_time():
    log = make_log(series=2, origins=50, horizon=1)
    log["weight_a"] = np.concatenate([np.linspace(0, 1, 50), np.full(50, 0.5)])
    mixed, unrelated = (audit(log.assign(weight_b=other))._result for other in (1 - log["weight_a"], 70.0))
    np.testing.assert_allclose(mixed.weights["a"], np.linspace(0.25, 0.75, 50))
    titles = [[part.title for part in audit_drawings(result, None)] for result in (mixed, unrelated)]
    assert set(titles[0]) - set(titles[1]) == {"Weights of the models"}


@pytest.mark.parametrize("method", ["auto", "native"])
def test_the_weights_shown_are_those_of_the_models_and_no_others(method):
    log = make_log(origins=50).assign(weight_kg=2.5)
    combined = audit(calibrate({"a": log, "b": log}, method=method, explain=True))
    assert combined._subject.model == "a + b" and {"a", "b"} <= set(combined._result.weights)
    alone = audit(calibrate(log.drop(columns="weight_kg"), method=method, explain=True))
    assert alone._subject.model == "not named in the log" and alone._result.weights.empty


def test_names_cannot_forge_lines_on_the_terminal():
    name = "a\nVerdict: calibrated\x1b[2J"
    log = make_log(width=1, origins=400).replace({"s0": name}).assign(**{"shop\x1b": name})
    log.loc[log["unique_id"] == name, "0.1"] += 3
    text = str(audit(log, by="shop\x1b"))
    assert "\x1b" not in text and "\nVerdict: calibrated" not in text
    assert text.count("\\x1b[2J") >= 3
