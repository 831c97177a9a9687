"""`make service-test`: the manual's commands, on the built wheel, under a live systemd.

The tests share one guest and run in order. The file's name keeps them out of `make test`.
"""

import json
import re
import shlex
import shutil

import pytest

from tests.guest import image
from tests.guest.console import Guest, start_qemu

PROMISED_S = 4.0
MANUAL = (image.CHECKOUT / "docs/service.md").read_text()
TRIAL = "--config /etc/bms/trial.toml"
# pip has only the handed disk. It leaves compiling to the first import, since all of it would take many minutes here.
SET_UP = r"""
printf '[global]\nno-index = true\nfind-links = /mnt/wheels\ncompile = false\n' > /etc/pip.conf
useradd -m -s /bin/bash engineer
useradd -m -s /bin/bash outsider
echo 'engineer ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/engineer
ln -s /mnt/venv /home/engineer/.venv
cat > /usr/local/bin/mail-me <<'END'
#!/bin/sh
echo "$BMS_EVENT $BMS_NAME: $BMS_MESSAGE" >> "$STATE_DIRECTORY/mail"
test ! -e /run/hook-hangs || sleep 600
test ! -e /run/hook-writes-home || touch /home/engineer/mail
END
chmod 755 /usr/local/bin/mail-me
"""


def manual(heading, number=0, language="sh"):
    section = MANUAL.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)[number]


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    if missing := [program for program in image.PROGRAMS if not shutil.which(program)]:
        pytest.fail(f"{missing} not found. On Debian: sudo apt-get install qemu-system-x86 mmdebstrap genext2fs")
    work = tmp_path_factory.mktemp("guest")
    with start_qemu(image.system(), image.handed_disk(work), work / "console") as qemu:
        try:
            guest = Guest(work / "console")
            guest.wait_for_boot()
            guest.run(SET_UP)
            yield guest
            guest.close()
        finally:
            qemu.kill()
            shutil.rmtree(work)


class Bench:
    def __init__(self, guest, name):
        self._guest, self._name = guest, name

    def probe(self, *words):
        return json.loads(self._guest.run(shlex.join(["python3", "-S", "/mnt/probe.py", self._name, *words])))

    def ask(self, verb, **arguments):
        return self.probe("ask", json.dumps({"verb": verb, **arguments}))

    def until(self, expression):
        return self.probe("until", expression)

    def charge(self, **plan):
        self.until("not problems")
        self.ask("start", strategy="cccv", **plan)
        return self.until("truth['current_a'] > 0.5")

    def unit(self, key):
        return self._guest.run(f"systemctl show --value -p {key} bms@{self._name}")

    def mail(self, pattern):
        wait = f"until grep {shlex.quote(pattern)} /var/lib/bms/{self._name}/mail 2>&-; do sleep 1; done"
        return self._guest.run(f"timeout 120 sh -c {shlex.quote(wait)}")

    def assert_nothing_resumes(self):
        since_s = self.until("not problems")["clock_s"]
        status = self.until(f"clock_s > {since_s + 10} or truth['output_on']")
        assert (status["state"], status["truth"]["current_a"], status["charge"]) == ("interrupted", 0, None)


@pytest.fixture
def trial(guest):
    return Bench(guest, "trial")


def test_the_guest_has_no_network(guest):
    assert guest.run("ls /sys/class/net") == "lo"


def test_install_and_start(guest, trial):
    guest.run(manual("Try it"), "engineer")
    # What pip would have compiled, as far as the service and these tests use it.
    modules = "bms.service.daemon, bms.bench.emulate, bms.views.web, bms.views.watch, bms.cli.ctl_request"
    guest.run(f"/opt/bench-bms/bin/python -c 'import {modules}, bms.service.exit_alert'")
    trial.until("state == 'idle' and not problems")


def test_alerts_are_tested_in_the_sandbox(guest, trial):
    hook = manual("Alerts", language="toml").removeprefix("[service]\n")
    guest.run(
        f"echo {shlex.quote(hook)}'fault_hook_timeout_s = 600' >> /etc/bms/trial.toml; systemctl restart bms@trial"
    )
    guest.run("touch /run/hook-writes-home")
    code, text = guest.attempt(manual("Alerts"), "engineer")
    assert (code, "exited with 1: touch: cannot touch" in text) == (1, True), text
    assert "cannot touch" in trial.ask("status")["hook_failure"]["message"]
    guest.run("rm /run/hook-writes-home")
    guest.run(manual("Alerts"), "engineer")
    assert trial.ask("status")["hook_failure"] is None


def test_a_charge_completes(trial):
    trial.charge(current_a=2.5, until_soc=trial.until("not problems")["soc"] + 0.01)
    assert trial.until("not charge and off_confirmed")["last_charge"]["outcome"] == "complete"
    trial.mail("^end complete")


def test_the_manuals_commands_work_for_a_member(guest, trial):
    text = guest.run(manual("Try it", 1), "engineer")
    assert re.search(r"Bench +trial \(real instruments\).*CHARGING.*listening at /run/bms/trial", text, re.DOTALL)
    assert trial.until("truth['current_a'] > 0.5")["warnings"] == []


def test_a_run_blocks_sleep_an_upgrade_and_removal(guest, trial):
    assert re.search(r"bench-bms .* sleep:handle-lid-switch .* block", guest.run("systemd-inhibit --list"))
    for command in (manual("Upgrade"), manual("Remove")):
        code, text = guest.attempt(command, "engineer")
        assert (code, "is open on trial" in text) == (1, True), text
    assert trial.ask("stop")["last_charge"]["outcome"] == "stopped"
    trial.until("off_confirmed")
    assert "bench-bms" not in guest.run("systemd-inhibit --list")


def assert_only_members_have_access(guest, trial, member, other):
    run = trial.ask("status")["last_charge"]["run"]
    for command in (f"bms ctl status {TRIAL}", f"bms watch --once {TRIAL}", f"bms report {run}"):
        code, text = guest.attempt(command, other)
        assert (code != 0, "permission" in text.lower(), "Traceback" in text) == (True, True, False), text
        guest.run(command, member)
    guest.run("grep -q '<strong>Stopped' report-*.html", member)


def test_only_the_group_has_access(guest, trial):
    assert_only_members_have_access(guest, trial, "engineer", "outsider")


def test_the_dashboard_is_a_unit(guest):
    fetch = "import urllib.request as web; print(web.urlopen('http://127.0.0.1:8468/{}').read().decode())"
    assert "bms_up 1.0" in guest.run(f'python3 -c "{fetch.format("metrics")}"')
    assert '"outcome":"complete"' in guest.run(f'python3 -c "{fetch.format("api/runs")}"')


def test_the_security_score(guest):
    score = float(re.search(r"level for \S+ ([\d.]+)", guest.run("systemd-analyze security bms@trial"))[1])
    print(f"exposure {score}")
    assert score <= 2.1


@pytest.mark.parametrize(("name", "alert"), [("KILL", "died (signal KILL)"), ("STOP", "hung, and was killed")])
def test_a_signal_ends_the_current_and_is_reported(guest, trial, name, alert):
    trial.charge()
    zero_s = trial.probe("interrupt", f"kill -{name} {trial.unit('MainPID')}")["zero_s"]
    print(f"current zero {zero_s:.1f} s after SIG{name}")
    assert zero_s < PROMISED_S
    assert "the supply is confirmed off" in trial.mail(alert)
    trial.assert_nothing_resumes()
    assert alert in guest.run("journalctl -p err -u bms@trial")


def test_a_stop_with_a_hanging_hook_is_clean(guest, trial):
    trial.charge()
    guest.run("touch /run/hook-hangs; rm /var/lib/bms/trial/mail")
    times = trial.probe("interrupt", "systemctl stop bms@trial")
    print(f"current zero after {times['zero_s']:.1f} s, stopped after {times['returned_s']:.1f} s")
    assert (times["zero_s"] < PROMISED_S, trial.unit("Result")) == (True, "success")
    trial.mail("^end interrupted")
    hook = guest.run("pgrep -u bms -x sleep")
    guest.run(f"rm /run/hook-hangs; kill {hook}; systemctl start bms@trial")
    trial.assert_nothing_resumes()


def test_a_stop_with_a_stalled_disk_is_clean(trial):
    trial.charge()
    stop = "fsfreeze -f /; (sleep 20; fsfreeze -u /) & systemctl stop bms@trial; wait"
    zero_s = trial.probe("interrupt", stop)["zero_s"]
    print(f"current zero after {zero_s:.1f} s")
    assert (zero_s < PROMISED_S, trial.unit("Result")) == (True, "success")


def test_a_restart_and_a_reboot_resume_nothing(guest, trial):
    guest.run("systemctl start bms@trial")
    trial.charge()
    guest.run("systemctl restart bms@trial")
    trial.assert_nothing_resumes()
    run = trial.charge()["charge"]["run"]
    guest.reboot()
    trial.assert_nothing_resumes()
    last = trial.ask("status")["last_charge"]
    assert (last["run"], last["reason"]) == (run, "the daemon was shut down")
    assert guest.run("journalctl -q -b -p err -u 'bms*'; systemctl is-active bms-dashboard@trial") == "active"


def test_socket_group_hands_the_bench_to_another_group(guest, trial):
    guest.run("""groupadd -U outsider lab; echo 'socket_group = "lab"' >> /etc/bms/trial.toml""")
    guest.run("sudo bms service install trial", "engineer")
    trial.charge()
    trial.ask("stop")
    trial.until("off_confirmed")
    assert_only_members_have_access(guest, trial, "outsider", "engineer")
    test_the_dashboard_is_a_unit(guest)


def test_a_configuration_copied_by_hand_fails_once_and_says_why(guest):
    guest.run("bms init --cells 6 --cell reference", "engineer")
    assert guest.attempt("cp /home/engineer/bench.toml /etc/bms/copy.toml; systemctl start bms@copy").code != 0
    guest.run("sleep 10")
    copy = Bench(guest, "copy")
    assert (copy.unit("ActiveState"), copy.unit("NRestarts")) == ("failed", "0")
    errors = guest.run("journalctl -p err -u bms@copy; rm /etc/bms/copy.toml")
    assert 'set state_dir = "/var/lib/bms/copy/state"' in errors
    assert "THE SUPPLY IS NOT CONFIRMED OFF" in errors


def test_the_same_configuration_installs_by_the_manual(guest):
    dry_run, install = manual("Install").splitlines()
    listing = "ls -lR --full-time /etc/bms /etc/systemd/system /opt/bench-bms/bin"
    before = guest.run(listing)
    assert "Would write /etc/bms/bench1.toml" in guest.run(dry_run, "engineer")
    assert guest.run(listing) == before
    guest.run(install, "engineer")
    assert "no such device" in guest.run("bms ctl status --config /etc/bms/bench1.toml", "engineer")
    assert guest.run("systemctl is-active bms@bench1 bms@trial bms-dashboard@trial").split() == ["active"] * 3


def test_removal_keeps_the_data(guest):
    runs = guest.run("ls /var/lib/bms/trial/runs")
    guest.run(manual("Remove") + "sudo bms service remove bench1", "engineer")
    assert guest.attempt("pgrep -a -u bms; find /etc/systemd/system -name 'bms*'").text == ""
    assert guest.run("find /etc/systemd/system -name 'bms*'; test -s /etc/bms/bench1.toml") == ""
    assert guest.run("ls /var/lib/bms/trial/runs") == runs


# The first release's manual, from its wheel. Its unit could open no emulator, hence the drop-in.
FIRST_RELEASE = r"""
/opt/bench-bms/bin/pip install --quiet --force-reinstall --no-deps /mnt/old/*.whl
bms init --systemd service-files
install -m 644 service-files/bms@.service /etc/systemd/system/
systemd-run -u instruments -p User=bms -p RuntimeDirectory=bms-emulator/old \
    /mnt/venv/bin/bms emulate --dir /run/bms-emulator/old --port 25600 --cells 6 --soc 0.5
ln -s /run/bms-emulator/old/bridge /dev/old-bridge
bms init --config /etc/bms/old.toml --cells 6 --bridge /dev/old-bridge --supply TCPIP0::127.0.0.1::25600::SOCKET
mkdir /etc/systemd/system/bms@old.service.d
printf '[Service]\nDeviceAllow=char-pts rw\n' > /etc/systemd/system/bms@old.service.d/override.conf
systemctl enable --now bms@old
"""


def test_an_upgrade_from_the_first_release_keeps_its_state(guest):
    old = Bench(guest, "old")
    guest.run(FIRST_RELEASE)
    assert "bench" not in old.charge()
    assert "is open on old" in guest.attempt(manual("Upgrade"), "engineer").text
    old.ask("estop")
    before = old.until("off_confirmed")
    guest.run(manual("Upgrade"), "engineer")
    after = old.until("not problems")
    assert (after["bench"]["name"], after["state"], after["faults"]) == ("old", "fault", before["faults"])
    assert after["soc"] == pytest.approx(before["soc"], abs=0.01)
    assert after["last_charge"].items() >= before["last_charge"].items()
    assert (old.unit("KillMode"), old.unit("Result")) == ("process", "success")
    old.ask("clear")
    old.charge()
    old.ask("stop")
