"""The package as users get it: from a wheel, through its API, and in containers."""

import os
import re
import signal
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import pytest
import yaml

from tests.support.browser import watched_page
from tests.support.commands import COMMAND, run

ROOT = Path(__file__).parents[1]


def test_the_demo_runs_through_kafka_from_a_wheel_outside_the_checkout(tmp_path, tool):
    tool("java"), tool("mvn")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps"]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True, capture_output=True)
    # Only the dependencies are borrowed. A folder named in a .pth file has its own ignored, so
    # the checkout's editable install is not.
    [packages] = tmp_path.glob("env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    plain = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    demo = [python.with_name("casegate"), "demo", "--kafka", "--watch", "--speed", "20000"]
    ran = subprocess.run(demo, cwd=tmp_path, env=plain, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    for phrase in (
        "synthetic data",
        "found nothing lost",
        "above_threshold",
        "two-cutoffs",
        "are examples",
    ):
        assert phrase in ran.stdout
    assert "The page is at" in ran.stderr
    assert "Synthetic data" in (tmp_path / "out/demo/report.html").read_text()
    assert list(packages.glob("casegate_engine/model/scoring/__pycache__/*.nbi"))
    assert str(tmp_path) not in subprocess.check_output(["ps", "axww"], text=True)


def test_the_demo_gives_a_newcomer_a_case_with_no_java(tmp_path, tool):
    demo = [*COMMAND, "demo", "--watch", "--speed", "2000"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    bare = os.environ | {"PATH": str(tmp_path), "JAVA_HOME": "", "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(demo, cwd=tmp_path, env=bare, **output) as running:
        try:
            url = next(m[1] for e in running.stdout if (m := re.search(r"(http://\S+/)review", e)))
            with watched_page(tool("chromium"), url) as page:
                page.goto(url + "review")
                page.get_by_label("Your name").fill("ana")
                page.keyboard.press("Enter")
                page.get_by_text("desk synthetic-demo").wait_for()
                page.get_by_role("heading", name=re.compile("^Case ")).wait_for()
                time.sleep(0.7)  # A new case takes no key at once.
                page.keyboard.press("f")
                page.get_by_text("is recorded as fraud").wait_for()
                page.goto(url)
                page.get_by_text("of 1", exact=False).first.wait_for()
        finally:
            running.send_signal(signal.SIGINT)
        assert running.wait(30) == 0


@pytest.mark.long
def test_the_documented_example_runs(history, tmp_path, monkeypatch, capsys):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    Path("history.csv").symlink_to(history[0])
    exec(example, {})
    ratio, decision = capsys.readouterr().out.splitlines()
    assert float(ratio) > 1
    assert decision.startswith("accept")


def test_the_compose_file_is_valid_and_its_commands_exist(tool):
    text = subprocess.check_output([tool("docker-compose"), "config"], cwd=ROOT, text=True)
    services = yaml.safe_load(text)["services"]
    for name in ("train", "worker", "feed", "gateway", "dashboard"):
        words = services[name]["command"]
        words = words.split() if isinstance(words, str) else words
        assert "Usage" in run(*words, "--help").out
    assert all("127.0.0.1" in str(port) for s in services.values() for port in s.get("ports", ()))
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
