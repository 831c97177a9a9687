"""The pure rules: what a poll or a failure means, the load's checks, resource names and VISA's errors."""

import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st
from pyvisa import rname
from pyvisa.constants import StatusCode

from bms.control import instrument_rules as rules
from bms.control.faults import FAULTS
from bms.control.instrument_rules import Activity, Failure, Poll
from bms.control.readings import Reading, SupplyReading
from bms.control.supply_checks import START_S, OvercurrentCheck, SupplyChecks
from bms.files.links import text_setting
from drivers.scpi.resource import parse_resource
from drivers.scpi.visa_port import in_words

kinds = st.sampled_from(["supply", "load"])
alarms = st.lists(st.sampled_from(["interlock", "watchdog", "overcurrent", "mains"]), unique=True).map(tuple)


@given(kinds, st.booleans(), st.booleans(), alarms, st.sampled_from(["", "source", "voltage"]))
def test_only_an_instrument_that_is_as_it_was_left_passes_a_poll(kind, running, on, alarms, changed):
    finding = rules.judge_poll(kind, Poll(on, 1.0, alarms, changed, 2.0), running=running)
    harmless = {"interlock"} if running else {"interlock", "watchdog"}
    assert (finding is None) == (on == running and not changed and harmless.issuperset(alarms))
    assert finding is None or (finding.name in FAULTS and finding.name.startswith(kind))


@pytest.mark.parametrize("kind", ["supply", "load"])
def test_every_failure_has_a_row_in_the_table(kind):
    names = {rules.judge_failure(kind, failure, activity, "").name for failure in Failure for activity in Activity}
    assert names | {rules.judge_reply_time(kind, 1.0).name} <= set(FAULTS)
    assert rules.judge_failure(kind, Failure.REFUSED, Activity.UNKNOWN, "").name == f"{kind}-ignores-stop"


@given(st.lists(st.tuples(st.integers(1, 20), st.floats(0, 5)), min_size=1, max_size=30), st.floats(0, 6))
def test_a_current_is_judged_against_the_largest_command_of_three_seconds(steps, current_a):
    check, history, eighths = OvercurrentCheck("supply"), [], 0
    for gap, commanded_a in steps:
        history.append((eighths := eighths + gap, commanded_a))
        check.note(eighths / 8, commanded_a)
        largest_a = max(amps for at, amps in history if eighths - at <= 24)
        found = check.check(SupplyReading(eighths / 8, True, current_a, 0.0, 0.02, 5.0))
        assert bool(found) == (current_a > largest_a * 1.05 + 0.05 + 0.02)


def load_findings(checks, time_s, on, drawn_a, commanded_a):
    reading = Reading(time_s, None, None, load=SupplyReading(time_s, on, drawn_a, 0.0, 0.02, 5.0))
    return [finding.name for finding in checks.check(reading, commanded_a)]


@pytest.mark.parametrize(("drawn_a", "names"), [(1.0, []), (1.2, ["load-overcurrent"]), (0.0, ["load-disconnected"])])
def test_the_load_is_held_to_its_command(drawn_a, names):
    assert load_findings(SupplyChecks("load"), 0.0, True, drawn_a, 1.0) == names


def test_an_instrument_that_is_slow_to_start_is_not_yet_disconnected():
    checks = SupplyChecks("load")
    found = [load_findings(checks, time_s, False, 0.0, 1.0) for time_s in (0.0, START_S, START_S + 0.1)]
    assert found == [[], [], ["load-disconnected"]]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ASRL1::INSTR", "by its path"),
        ("ASRLCOM3::INSTR", "by its path"),
        ("ASRLttyUSB0::INSTR", "start with /"),
        ("/dev/ttyUSB0", "between ASRL and ::INSTR"),
        ("TCPIP0::192.0.2.10::inst0::INSTR", "VXI-11"),
        ("GPIB0::5::INSTR", "GPIB"),
        ("USB0::0x2EC7::0x8800::1::INSTR", "USBTMC"),
        *((f"TCPIP0::{place}::SOCKET", "port from 1") for place in ("192.0.2.10", "192.0.2.10::0", "h::65536", "h::x")),
        *((f"TCPIP0::{host}::5025::SOCKET", "IPv4") for host in ("", "192.0.2.300", "192.0.2", "<address>", "a b")),
    ],
)
def test_a_name_that_cannot_work_is_refused_with_the_reason(name, words):
    with pytest.raises(ValueError, match=f"expected ASRL.*{words}"):
        parse_resource(name)


def test_a_virtual_bench_that_an_earlier_release_saved_still_opens():
    assert parse_resource("ASRLemulated::INSTR").device == "/dev/emulated"


pieces = st.sampled_from(["ASRL", "TCPIP", "0", "/dev/a:b", "lab.example", "192.0.2.1", "::", ":", "5025", " ", "\n"])


@given(
    st.sampled_from(["ASRL", "TCPIP", "TCPIP0::"]), st.lists(pieces, max_size=5), st.sampled_from(["INSTR", "SOCKET"])
)
def test_what_is_accepted_means_the_same_to_pyvisa(start, middle, end):
    name = f"{start}{''.join(middle)}::{end}"
    try:
        ours = parse_resource(name)
    except ValueError:
        return
    theirs = rname.parse_resource_name(name)
    assert ours == ((theirs.board, "", 0) if end == "INSTR" else ("", theirs.host_address, int(theirs.port)))


def test_no_visa_code_reaches_the_user():
    assert [code for code in StatusCode if code < 0 and "VI_ERROR" in in_words(pyvisa.VisaIOError(code))] == []


def test_a_timeout_is_put_into_words_however_pyvisa_reports_it():
    code = StatusCode.error_timeout
    errors = (pyvisa.VisaIOError(code), Exception(f"could not connect: {int(code)}"), Exception(f"failed: {code!r}"))
    assert {in_words(error) for error in errors} == {"the instrument did not respond in time"}


@pytest.mark.parametrize("order", [1, -1])
def test_both_ports_are_found_in_a_configuration_that_does_not_parse(tmp_path, order):
    sections = ['[supply]\nresource = "ASRL/dev/s::INSTR"\n', '[load]\n# x\nresource = "ASRL/dev/l::INSTR"\n'][::order]
    (path := tmp_path / "bench.toml").write_text("".join(sections) + "[limits]\ncutoff_v = 4,2\n")
    assert [text_setting(path, kind, "resource", "") for kind in ("supply", "load")] == [
        "ASRL/dev/s::INSTR",
        "ASRL/dev/l::INSTR",
    ]
