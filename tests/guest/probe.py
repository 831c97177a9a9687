"""Runs inside the guest, where it waits and measures on the guest's clock. It prints one JSON value.

probe.py BENCH ask REQUEST_JSON
probe.py BENCH until EXPRESSION     over the keys of the status, and the emulator's `truth`
probe.py BENCH interrupt COMMAND    how long the current takes to end from the moment that COMMAND is run
"""

import json
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

LIMIT_S = 180


def truth():
    return json.loads(Path(f"/run/bms-emulator/{BENCH}/truth.json").read_text())


def ask(request='{"verb": "status"}'):
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(20)
        link.connect(f"/run/bms/{BENCH}/bms.sock")
        link.sendall(request.encode() + b"\n")
        reply = json.loads(link.makefile().readline())
    assert reply["ok"], reply
    return reply["status"]


def until(expression):
    deadline_s, status = time.monotonic() + LIMIT_S, None
    while time.monotonic() < deadline_s:
        with suppress(OSError, ValueError):
            status = ask() | {"truth": truth()}
            if eval(expression, dict(status)):
                return status
        time.sleep(0.5)
    sys.exit(f"never true: {expression}\n{status}")


def interrupt(command):
    assert truth()["current_a"] > 0.5
    start_s = time.monotonic()
    with subprocess.Popen(command, shell=True) as process:
        while (now := truth())["current_a"] > 0 and time.monotonic() < start_s + LIMIT_S:
            time.sleep(0.05)
    assert process.returncode == 0
    return {"zero_s": now["monotonic_s"] - start_s, "returned_s": time.monotonic() - start_s}


if __name__ == "__main__":
    BENCH, action, *arguments = sys.argv[1:]
    print(json.dumps({"ask": ask, "until": until, "interrupt": interrupt}[action](*arguments)))
