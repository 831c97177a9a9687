"""Lays the daemon's status out for `bms ctl`."""

from pathlib import Path

from bms.files.text import printable
from bms.wording.alerts import alerts, notes
from bms.wording.facts import further_facts, main_facts, pack_title
from bms.wording.phrases import Status, bench_label, for_bench


def status_text(status: Status, config: Path | None, *, brief: bool) -> str:
    """A few aligned lines. `brief` leaves the readings out."""
    reason = f" ({status['reason']})" if status["reason"] and not status["faults"] else ""
    rows = [("State", status["state"] + reason + "; SIMULATED bench" * status["simulated"])]
    if "bench" in status:
        rows.append(("Bench", bench_label(status["bench"])))
    if status["charge"]:
        rows.append(("Run", status["charge"]["run"]))
    if not brief:
        rows.append(("Pack", pack_title(status)))
        for fact in (*main_facts(status), *further_facts(status)):
            rows.append((fact.label.removesuffix(" left"), "; ".join(filter(None, (fact.value, fact.detail)))))
        rows += [(note.label, note.text) for note in notes(status)]
    rows += [(alert.label, for_bench(alert.text, config)) for alert in alerts(status, brief=brief)]
    return "\n".join(f"{label.removesuffix(':'):<9}{printable(text)}" for label, text in rows)
