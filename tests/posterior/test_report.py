import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import expit
from sklearn.exceptions import NotFittedError

import agp_jax as agp
from agp_jax.posterior import skill
from agp_jax.posterior.selection.inclusion import evidence
from tests.posterior.support import FIRST, SECOND, Case

NAME, RESPONSE, COVARIATE = "<script>", '"><img src=x onerror=y>', "</td><b>&amp;"


class Page(HTMLParser):
    def __init__(self, posterior, path):
        super().__init__()
        self.tags, self.texts = [], []
        posterior.report(path)
        self.feed(path.read_text("utf-8"))
        self.pictures = [each["alt"] for tag, each in self.tags if tag == "img"]
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def marked_up(case, tmp_path_factory):
    X = case.X.rename(columns={"a": NAME, "age": COVARIATE})
    case = Case(X, case.y.rename(RESPONSE), covariates=COVARIATE, weights=case.weights)
    posterior = case.posterior([[FIRST] * 8, [SECOND] * 8], notes=[f"A note on {NAME}."])
    pyplot.close("all")
    return posterior, Page(posterior, tmp_path_factory.mktemp("report") / "fit.html")


def test_users_text_stays_text(marked_up):
    page = marked_up[1]
    assert {NAME, COVARIATE, f"Regression of {RESPONSE}", f"A note on {NAME}."} <= {*page.texts}
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert not any("onerror" in attributes for _, attributes in page.tags)


def test_it_needs_no_other_file_and_leaves_no_figure_open(marked_up):
    links = [each[key] for _, each in marked_up[1].tags for key in ("src", "href") if key in each]
    assert len(links) > 10 and all(each.startswith(("#", "data:image/png")) for each in links)
    assert not pyplot.get_fignums()


def test_it_has_every_caution_and_labels_what_is_left_out(marked_up):
    posterior, page = marked_up
    problems = posterior.diagnostics().problems
    assert problems and all(each.split(".")[0] in page.text for each in problems)
    assert "Leave-one-out predictions (optimistic)" in page.pictures


def test_its_advice_is_in_words_and_not_in_python(marked_up):
    posterior, page = marked_up
    assert "(`n_warmup`)" in " ".join(posterior.diagnostics().problems)
    assert "a longer warm-up" in page.text
    assert not any(code in page.text for code in ("`", "n_warmup", "est.sample", "posterior_"))


def test_a_figure_with_nothing_in_it_is_left_out(case, tmp_path):
    page = Page(case.posterior([[([], 0)] * 8] * 2), tmp_path / "fit.html")
    assert page.pictures == ["Leave-one-out predictions (optimistic)"]
    assert "no clear effect of any predictor" in page.text


def test_what_cannot_be_written_is_refused(posterior, tmp_path):
    with pytest.raises(IsADirectoryError, match="is not a file"):
        posterior.report(tmp_path)
    with pytest.raises(FileNotFoundError, match="its folder does not exist"):
        posterior.report(tmp_path / "absent" / "fit.html")
    with pytest.raises(NotFittedError):
        agp.AGPSurvival().report(tmp_path / "fit.html")


def test_it_leads_with_what_is_predicted_and_each_effect_in_its_units(posterior, tmp_path):
    text = Page(posterior, tmp_path / "fit.html").text
    assert re.search(r"In brief\s+The model predicts the mean of \w+ from \d other columns", text)
    pattern = (
        r"From a (\S+) to (\S+), the mean of \w+ goes from (\S+) to (\S+)\. The difference is (\S+)"
    )
    low, high, before, after, change = map(float, re.search(pattern, text).groups())
    expected = posterior.contrast({"a": low}, {"a": high})
    close = (expected["upper"] - expected["lower"]) / 20
    assert change == pytest.approx(expected["effect"], abs=close)
    assert after - before == pytest.approx(change, abs=close)
    assert "From age " in text and "Covariate: a column" in text


def test_a_predictor_that_half_of_the_chains_have_is_undecided(case):
    sure, doubtful = (case.posterior([[FIRST] * 8, [each] * 8]) for each in (FIRST, ([], 0)))
    assert set(evidence(sure._fit).values()) == {"clear"}
    assert set(evidence(doubtful._fit).values()) == {"undecided"}


def test_figures_of_accuracy_are_plain():
    rng = np.random.default_rng(0)
    earnings, log_odds = rng.normal(5000, 6700, 500), rng.normal(0, 1.5, 5000)
    verdict = skill.of_numbers(earnings, np.full(500, 5000))
    assert re.fullmatch(r"6,\d\d0 \(R² -?0.0\d\), which is no better than the average\.", verdict)
    events = rng.random(5000) < expit(log_odds)
    auc, slope = re.findall(r"\d\.\d\d", skill.of_chances(events, expit(2 * log_odds)))
    assert float(auc) == pytest.approx(0.82, abs=0.02)
    assert float(slope) == pytest.approx(0.5, abs=0.04)
