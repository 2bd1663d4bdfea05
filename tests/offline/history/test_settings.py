from pathlib import Path

import pytest

from casegate_engine.schema.config import Config
from casegate_engine.values.errors import CasegateError
from casegate_offline.history.settings import read_config
from casegate_offline.solver.problem_file import read_problem
from tests.support.problems import PROBLEMS

EXAMPLES = Path(__file__).parents[3] / "data" / "examples"
PROFILE = '[[profiles]]\nname = "card"\ncolumns = ["card1"]\n'
SHIFT = '[[shifts]]\nfrom = "22:00"\nto = "06:00"\nanalysts = 4\n'


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.toml").write_bytes(text.encode(encoding))
        return tmp_path / "file.toml"

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_reads_what_windows_saves(saved, encoding):
    assert read_config(saved("# Café\r\n[desk]\r\nanalysts = 7\r\n", encoding)).desk.analysts == 7


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[desk]\nanalyst = 3", "unknown key 'analyst'; did you mean 'analysts'"),
        ("[colums]", "did you mean 'columns'"),
        (
            SHIFT.replace("from", "form"),
            r"`shifts\[0\]` has the unknown key 'form'; did you mean 'from'",
        ),
        ("[desk]\nanalysts = 0", "`desk.analysts` is 0: expected `int` >= 1"),
        ("[desk]\nauto_review = 0,1", "Mend 'auto_review = 0,1'"),
        ("[desk]\nauto_review = nan", "`desk.auto_review` is nan"),
        ('[desk]\nhorizon = "daily"', "did you mean 'day'"),
        ('[desk]\ntimezone = "Mars"', "'Mars' is unknown"),
        ('[columns]\nid = "Café"', "legacy code page"),
        ("[desk]\nanalysts = 3\n" + SHIFT, "remove one"),
        ("[costs]\nfraud_fee = -1", "`costs.fraud_fee` is -1"),
        ("[costs]\ncatch_rate = 90", "`costs.catch_rate` is 90"),
        ("[costs]\ndecline_fee = inf", "`costs.decline_fee` is inf"),
        ("[costs]\ndecline_share = 0", "raise `decline_share`"),
        ("[costs]\nfalse_alarm_rate = 0.95", "`catch_rate` is over `false_alarm_rate`"),
        ("[costs]\nfraud_fees = 1", "did you mean 'fraud_fee'"),
        (SHIFT + 'days = ["Monday", "satt"]', "did you mean 'sat'"),
        ("[labels]", "give `after_days`"),
        ("[labels]\nmaturity = 0.5", "`labels.maturity` is 0.5: expected .*array"),
        ("[spelling]\ndecimal = 1", "the choices are ',', '.'"),
        ('[currencies]\nEUR = 1\nUSD = "x"', "`currencies` is .*'USD': 'x'.*expected `float`"),
        (PROFILE * 2, "same name"),
        (PROFILE + 'partner = "shop"', "must name another profile"),
        (PROFILE.replace("card1", "isFraud"), "uses the column of the label"),
        ('[columns]\nprobability = "p"\n' + PROFILE, "remove one"),
        (SHIFT.replace("22:00", "25:00"), "'25:00' is not a time of day"),
        (SHIFT.replace("4", "0"), "peak at 0"),
        ('[[classes]]\nname = "a"\nbelow = 5\nmean_review_seconds = 5', "except the last"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(saved, text, cause):
    with pytest.raises(CasegateError, match=rf"file\.toml.*{cause}"):
        read_config(saved(text, "cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"lomax"', '"lomaks"', "did you mean 'lomax'"),
        ("shape = 3", "shape = 1", r"`classes\[0\].price.shape` is 1"),
        ("amplitude", "amplitud", "did you mean 'amplitude'"),
        ("analysts = 10", "analysts = [0, 0]", "nobody ever works"),
    ],
)
def test_a_mistake_in_a_problem_is_named(saved, old, new, cause):
    with pytest.raises(CasegateError, match=cause):
        read_problem(saved((PROBLEMS / "small-sinusoid.toml").read_text().replace(old, new)))


def test_the_examples_are_valid_and_the_first_is_the_default():
    configs = {path.stem: read_config(path) for path in EXAMPLES.glob("*.toml")}
    assert configs["ieee-cis"].roster() == Config().roster()
    assert configs["ieee-cis"].classes == Config().classes
    assert min(configs["shifts"].roster()) == 0
