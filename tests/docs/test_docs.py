import re
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.service.processes import Bench
from tests.views.rig import PATIENT_BMS, WAIT_S, wait_for

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands(program, page="README.md"):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.S)
    lines = [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]
    found = [words[1:] for words in lines if words[:1] == [program]]
    assert found
    return found


def test_the_readmes_make_targets_exist():
    """CI itself runs them; from here they would run this suite again."""
    for words in commands("make"):
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
        assert f"make {words[0]}\n" in (ROOT / ".ci/run").read_text()


def test_the_readmes_commands_work_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Bench(tmp_path) as bench:
        for words in commands("bms"):
            if words[0] == "run":
                daemon = bench.spawn(*words)
                wait_for(lambda daemon=daemon: "listening" in bench.log() or daemon.poll() is not None)
            else:
                done = subprocess.run([*PATIENT_BMS, *words], capture_output=True, text=True, timeout=2 * WAIT_S)
                assert (words, done.returncode, bool(done.stdout)) == (words, 0, True), done.stderr


def test_the_commands_that_describe_a_cell_work_in_order(bms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in commands("bms", "docs/cells.md"):
        done = bms(*words)
        assert (words, done.code, bool(done.out)) == (words, 0, True), done.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
