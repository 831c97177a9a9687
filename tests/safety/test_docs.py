"""docs/safety.md says what the code does."""

import re
from pathlib import Path

from benchmarks.safety_page import PAGE, updated
from bms.control.faults import FAULTS

ROOT = Path(__file__).resolve().parents[2]


def test_the_tables_are_the_codes():
    page = PAGE.read_text()
    assert page == updated(page), "run python -m benchmarks.safety_page"


def test_every_finding_in_the_source_is_in_the_table():
    source = "".join(path.read_text() for path in (ROOT / "bms").rglob("*.py") if path.parent.name != "doctor")
    assert set(FAULTS) >= set(re.findall(r'\bFinding\(\s*"([^"]+)"', source)) > {"overvoltage"}
