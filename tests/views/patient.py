"""`bms`, but its clients wait minutes for the daemon, so that a stalled machine is not taken for a lost one."""

import pytest

from bms import cli, client

WAIT_S = 300.0


def lengthen_waits(monkeypatch):
    for name in ("bms.views.feed.SILENT_S", "bms.cli.ctl_request._CONFIRM_S"):
        monkeypatch.setattr(name, WAIT_S)
    monkeypatch.setattr(client.Client.__init__, "__defaults__", (WAIT_S,))


if __name__ == "__main__":
    lengthen_waits(pytest.MonkeyPatch())
    cli.main()
