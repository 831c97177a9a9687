"""Writes the tables of docs/safety.md from the code. Measured columns are kept, unless the campaign gives new ones.

python -m benchmarks.safety_page
"""

import re
from pathlib import Path

from bms.bench.faults import INJECTABLE
from bms.control.faults import FAULTS, Reaction

PAGE = Path(__file__).resolve().parents[1] / "docs" / "safety.md"


def fault_table():
    rows = ["| Fault | Raised when | Reaction |", "|---|---|---|"]
    for name, rule in FAULTS.items():
        lasting = f", for {rule.persist_s:g} s" if rule.persist_s else ""
        lasting += f", on {rule.persist_scans + 1} scans" if rule.persist_scans else ""
        reaction = rule.reaction.capitalize() + "*" * rule.at_rest
        if rule.reaction is Reaction.HOLD:
            reaction += f", {rule.max_hold_s:g} s" if rule.max_hold_s < 60 else f", {rule.max_hold_s / 60:g} min"
        rows.append(f"| `{name}` | {rule.when}{lasting} | {reaction} |")
    return "\n".join(rows)


def injection_table(measured):
    """`measured` has the last two columns, by fault."""
    rows = ["| Injected | What happens | Zero, s | Worst cell, V |", "|---|---|--:|--:|"]
    for name, damage in INJECTABLE.items():
        zero_s, highest_v = measured.get(name, ("", ""))
        rows.append(f"| `{name}{':CELL' * bool(damage.at_cell)}` | {damage.description} | {zero_s} | {highest_v} |")
    return "\n".join(rows)


def updated(page, measured=None):
    """The page as it should be."""
    kept = re.findall(r"^\| `([a-z-]+)(?::CELL)?` \| [^|]+ \| ([^|]*) \| ([\d.]*) \|$", page, re.MULTILINE)
    measured = {name: figures for name, *figures in kept} | (measured or {})
    for mark, table in (("faults", fault_table()), ("injections", injection_table(measured))):
        before, start, rest = page.partition(f"<!-- {mark} -->\n")
        page = before + start + table + "\n" + rest[rest.index("<!-- end -->") :]
    return page


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
