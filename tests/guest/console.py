"""A guest in QEMU, with no network, driven over its serial console."""

import base64
import secrets
import shlex
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.service.processes import wait_for

# This only keeps a broken test from hanging. The limits that matter are on the guest's own clock.
_SILENCE_S = 3600


class Done(NamedTuple):
    """`text` is standard output and error together."""

    code: int
    text: str


def start_qemu(system: Path, handed: Path, console: Path) -> subprocess.Popen:
    """The disks are left as they are: changes last until QEMU ends, across the guest's reboots."""
    disks = []
    for number, image in enumerate((system / "root.img", handed), 1):
        disks += ["-drive", f"file={image},format=raw,if=none,id=disk{number},snapshot=on"]
        disks += ["-device", f"nvme-ns,drive=disk{number},nsid={number}"]
    kernel = "root=/dev/nvme0n1 rw console=ttyS0 quiet loglevel=1 systemd.show_status=no mitigations=off"
    # With -icount the guest's time counts its instructions, so a slow or busy host does not make it miss deadlines.
    machine = "-nodefaults -display none -nic none -m 1536 -accel tcg -icount shift=0 -device nvme,serial=guest"
    machine += " -cpu Nehalem"  # NumPy's wheels need more than QEMU's default processor.
    boot = ["-kernel", system / "kernel", "-append", kernel, "-serial", f"unix:{console},server=on,wait=on"]
    return subprocess.Popen(["qemu-system-x86_64", *machine.split(), *disks, *boot], stdin=subprocess.DEVNULL)


class Guest:
    """The root shell on the console."""

    def __init__(self, console: Path) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        wait_for(lambda: self._socket.connect_ex(str(console)) == 0)
        self._socket.settimeout(_SILENCE_S)
        self._lines = self._socket.makefile("r", errors="replace")

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def wait_for_boot(self) -> None:
        self._read_until("READY")
        self._socket.sendall(b"stty -echo; PS1=; echo QUIET\n")
        self._read_until("QUIET")

    def reboot(self) -> None:
        # The shell must not be started again, and greet us, before the reboot.
        self._socket.sendall(b"systemctl reboot; sleep infinity\n")
        self.wait_for_boot()

    def attempt(self, script: str, user: str = "root") -> Done:
        """Run a script until its first failure. Any user but root has just logged in."""
        line = f"bash -e -c {shlex.quote(script)}"
        if user != "root":
            line = f"runuser --login {user} -c {shlex.quote(line)}"
        end, encoded = secrets.token_hex(8), base64.encodebytes(line.encode()).decode()
        run = "setsid --wait bash /run/script </dev/null >/run/output 2>&1; code=$?; cat /run/output"
        self._socket.sendall(f"base64 -d >/run/script <<END\n{encoded}END\n{run}; echo; echo {end} $code\n".encode())
        *lines, last = self._read_until(end)
        return Done(int(last.split()[1]), "".join(lines).strip("> \n"))

    def run(self, script: str, user: str = "root") -> str:
        """As `attempt`, for a script that must succeed."""
        code, text = self.attempt(script, user)
        assert code == 0, f"{script}\nexited with {code}:\n{text}\n{self.attempt('journalctl -q -n 40').text}"
        return text

    def _read_until(self, start: str) -> list[str]:
        lines = []
        for line in self._lines:
            lines.append(line)
            if line.startswith(start):
                return lines
            assert "Kernel panic" not in line, "".join(lines)
        raise AssertionError(f"QEMU has ended:\n{''.join(lines[-40:])}")
