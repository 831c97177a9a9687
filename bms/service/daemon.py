"""Runs a service as a process: its socket, signals, messages, hooks and systemd."""

import gc
import signal
import sys
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from bms import journal
from bms.client import Client
from bms.config import load_config, load_settings
from bms.control.commands import Plan
from bms.errors import BmsError, InputError
from bms.files.links import socket_path
from bms.runtime import ThreadRuntime
from bms.service.hook import Hook, Hooks
from bms.service.locks import BenchInUseError, own_bench
from bms.service.loop import Service
from bms.service.places import check_places, is_unit
from bms.service.safe_off import safe_off
from bms.service.server import Server, listen
from bms.service.signals import on_ending
from bms.service.sleep import SleepInhibitor
from bms.service.systemd import Messages, Notifier
from bms.strategies import find_recipe
from bms.wording.phrases import bench_name
from drivers.scpi.visa_port import VisaPort
from firmware_bridge.serial_port import SerialPort

# How long another thread may keep the scan loop from the interpreter.
_SWITCH_INTERVAL_S = 0.001
_DAEMON_ANSWER_S = 1.0
# Once everything is off, a quick hook gets this long to send its message before a reboot takes the network down.
_HOOK_GRACE_S = 2.0
# Enough for a last try at the instruments and a hung disk's time limits, and under the unit's TimeoutStopSec.
_STOPPING_WATCHDOG_S = 35


def run_bench(config_path: Path) -> bool:
    """Run the daemon on real ports until it is told to end. Returns whether it left everything confirmed off."""
    sys.excepthook = _report_crash
    with ExitStack() as stack:
        try:
            config = load_config(config_path)
            check_places(config, config_path)
            stack.enter_context(own_bench(config))
            settings = load_settings(config, config_path)
            try:
                find_recipe(Plan(strategy=config.charge.strategy))
            except InputError as error:
                raise InputError(f"{config_path}: charge.{error}") from error
            ports = SerialPort(str(config.bridge.port)), VisaPort(config.supply.resource)
            load_port = VisaPort(config.load.resource) if config.load else None
            service = Service(config, settings, ThreadRuntime(), *ports, load_port)
        except Exception as error:
            # A supply left on by an earlier process must not wait for the start-up to be mended.
            if not ((isinstance(error, BenchInUseError) and error.is_instrument) or _is_watched(config_path)):
                safe_off(config_path)
            if isinstance(error, BenchInUseError) and is_unit():
                # Each retry would end in the unit's safe-off, and so stop the other owner's supply.
                raise InputError(f"{error}; end that one, or mend {config_path}, and start the unit again") from error
            raise
        return serve(service, config_path)


def _report_crash(_kind: object, error: BaseException, _frames: object) -> None:
    journal.say("".join(traceback.format_exception(error)).rstrip(), journal.ERROR, sys.stderr)


def _is_watched(config_path: Path) -> bool:
    """Whether a working daemon has this bench, so that a charge on it is no leftover."""
    with suppress(BmsError), Client(socket_path(config_path), _DAEMON_ANSWER_S) as daemon:
        status = daemon.status()
        return not (status["simulated"] or status["scan"]["stale"] or status["supply"]["stale"])
    return False


class Daemon:
    """What surrounds a service in a process. None of it can hold up the scan loop."""

    def __init__(self, service: Service, config_path: Path) -> None:
        self._service, self._config_path = service, config_path
        self._notifier, self._messages = Notifier(), Messages()
        self._ending = self._confirmed_off = False
        options, name, pack = service.config.service, bench_name(config_path), service.config.pack.name
        self.bench = {"name": name, "pack": pack, "simulated": service.simulated}
        limits = options.fault_hook_timeout_s, options.state_dir
        hooks = [
            Hook("fault hook", options.fault_hook, ("fault",), *limits),
            Hook("event hook", options.event_hook, options.event_hook_events, *limits),
        ]
        self._hooks = Hooks(hooks, {"pack": pack, "bench": name}, service.post)
        self._inhibitor = SleepInhibitor(name, service.post)
        service.keeper.listeners += [self._messages, self._hooks]

    def status(self) -> dict[str, Any]:
        """The service's status, with what only this process knows."""
        status = self._service.status()
        if warning := self._inhibitor.warning:
            status["warnings"] = [*status["warnings"], warning]
        return status | {"bench": self.bench, "hook_failure": self._hooks.last_failure}

    def test_alert(self) -> None:
        """Run the hooks from here, inside the unit's sandbox."""
        self._hooks.test()

    def serve(self) -> bool:
        """Run until a signal ends it. Returns whether everything was left confirmed off."""
        service, options = self._service, self._service.config.service
        with ExitStack() as stack:
            stack.callback(self._messages.close)
            stack.callback(lambda: self._hooks.close(_HOOK_GRACE_S if self._confirmed_off else 0.0))
            try:
                on_ending(self._end)
                signal.signal(signal.SIGTSTP, self._refuse_to_suspend)
                stack.callback(Server(service, self, listen(options.socket, options.socket_group)).close)
            except Exception:
                service.close()
                raise
            stack.callback(options.socket.unlink, missing_ok=True)
            self._announce()
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            # What start-up made is never garbage, so the collector need not stop a scan to walk it.
            gc.freeze()
            return service.run(self._after_scan, self._before_saving)

    def _announce(self) -> None:
        keeper, snapshot = self._service.keeper, self._service.snapshot
        kind = "simulated bench" if self._service.simulated else "bench"
        socket = self._service.config.service.socket
        keeper.note("listening", message=f"{kind} is {snapshot.state}; listening at {socket}")
        for fault in snapshot.faults:
            keeper.note("warning", message=f"still latched: {fault.name}: {fault.message}")
        if keeper.cut_off and keeper.last_charge:
            # After a crash or a power cut, nobody has been told that this charge is over.
            self._hooks({"event": "end", **keeper.last_charge})

    def _end(self) -> None:
        self._service.shut_down()
        if not self._ending:
            self._ending = True
            self._notifier.send("STOPPING=1")

    def _refuse_to_suspend(self, *_: object) -> None:
        message = "Ctrl-Z is ignored, since a suspended daemon protects nothing; Ctrl-C ends it"
        self._service.post("warning", message=message)

    def _after_scan(self) -> None:
        snapshot = self._service.snapshot
        self._inhibitor.want(bool(snapshot.charge or snapshot.manual_bleed) and not self._service.simulated)
        self._notifier.send(*["READY=1"] * (not self._ending), "WATCHDOG=1", f"STATUS={snapshot.state}")

    def _before_saving(self, confirmed_off: bool) -> None:
        self._confirmed_off = confirmed_off
        self._notifier.send(f"WATCHDOG_USEC={_STOPPING_WATCHDOG_S * 1_000_000}", "WATCHDOG=1")
        if not (confirmed_off or self._service.simulated):
            # The unit runs it too, but only once this process has gone, which a hung disk can put off for good.
            safe_off(self._config_path)


def serve(service: Service, config_path: Path) -> bool:
    """Run a service until a signal ends it. Returns whether it left everything confirmed off."""
    return Daemon(service, config_path).serve()
