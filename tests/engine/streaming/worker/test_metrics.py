"""The metrics' documentation, and the example alerts as Prometheus itself evaluates them."""

import re
import subprocess
from pathlib import Path

import yaml

from casegate_engine.streaming.worker.metrics import Metrics

ROOT = Path(__file__).parents[4]
ALERTS = ROOT / "examples" / "alerts.yml"
HEALTHY = {
    'casegate_lag{job="casegate"}': "10+0x120",
    "casegate_events_total": "0+1000x120",
    "casegate_dead_letters_total": "0+1x120",
    "casegate_profile_cold": "0+0x120",
    'casegate_completions_total{desk="d", outcome="completed"}': "0+10x120",
    'casegate_completions_total{desk="d", outcome="expired"}': "0+1x120",
}
FAULTS = [
    (None, {}),
    ("CasegateIsNotDeciding", {'casegate_lag{job="casegate"}': "0+0x10"}),
    ("CasegateIsNotDeciding", {'casegate_lag{job="casegate"}': "0+1000x120"}),
    ("CasegateIsNotDeciding", {"casegate_open_transaction_seconds": "0+60x120"}),
    ("CasegateRefusesEvents", {"casegate_dead_letters_total": "0+50x120"}),
    ("CasegateScoresBadly", {"casegate_profile_cold": "1+0x120"}),
    ("CasegateCasesExpire", {'casegate_completions_total{desk="d", outcome="expired"}': "0+9x120"}),
]


def test_every_metric_is_documented_and_the_alerts_name_no_other():
    families = (e for e in Metrics(list).registry.collect() if e.name.startswith("casegate_"))
    names = {each.name + "_total" * (each.type == "counter") for each in families}
    section = (ROOT / "docs" / "monitoring.md").read_text().partition("## Metrics")[2]
    cells = re.findall(r"^\| (`.*?) \|", section.partition("\n## ")[0], re.MULTILINE)
    assert {f"casegate_{e}" for e in re.findall(r"`(\w+)`", "".join(cells))} == names
    assert set(re.findall(r"casegate_\w+", ALERTS.read_text())) <= names


def test_each_alert_fires_for_its_own_fault_and_for_no_other(tool, tmp_path):
    def case(alert, changes):
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        asked = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": k, "values": v} for k, v in (HEALTHY | changes).items()],
            "promql_expr_test": [{"expr": asked, "eval_time": "100m", "exp_samples": firing}],
        }

    tests = {"rule_files": [str(ALERTS)], "tests": [case(*each) for each in FAULTS]}
    (tmp_path / "tests.yml").write_text(yaml.safe_dump(tests))
    for words in (["check", "rules", ALERTS], ["test", "rules", tmp_path / "tests.yml"]):
        ran = subprocess.run([tool("promtool"), *words], capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr
