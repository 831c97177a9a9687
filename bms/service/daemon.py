"""Runs a service as a process: its socket, signals, messages, fault hook and systemd."""

import gc
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from bms.client import Client
from bms.config import load_config, load_settings
from bms.control.commands import Plan
from bms.errors import BmsError, InputError
from bms.files.links import socket_path
from bms.runtime import ThreadRuntime
from bms.service.hook import FaultHook
from bms.service.locks import BenchInUseError, own_bench
from bms.service.loop import Service
from bms.service.safe_off import safe_off
from bms.service.server import Server, listen
from bms.service.signals import on_ending
from bms.service.systemd import Messages, Notifier
from bms.strategies import find_recipe
from drivers.magna.visa_port import VisaPort
from firmware_bridge.serial_port import SerialPort

# How long another thread may keep the scan loop from the interpreter.
_SWITCH_INTERVAL_S = 0.001
_DAEMON_ANSWER_S = 1.0


def run_bench(config_path: Path) -> bool:
    """Run the daemon on real ports until it is told to end. Returns whether it left everything confirmed off."""
    with ExitStack() as stack:
        try:
            config = load_config(config_path)
            stack.enter_context(own_bench(config))
            settings = load_settings(config, config_path)
            try:
                find_recipe(Plan(strategy=config.charge.strategy))
            except InputError as error:
                raise InputError(f"{config_path}: charge.{error}") from error
            ports = SerialPort(str(config.bridge.port)), VisaPort(config.supply.resource)
            service = Service(config, settings, ThreadRuntime(), *ports)
        except Exception as error:
            # A supply left on by an earlier process must not wait for the start-up to be mended.
            if not ((isinstance(error, BenchInUseError) and error.is_instrument) or _is_watched(config_path)):
                safe_off(config_path)
            raise
        return serve(service)


def _is_watched(config_path: Path) -> bool:
    """Whether a working daemon has this bench, so that a charge on it is no leftover."""
    with suppress(BmsError), Client(socket_path(config_path), _DAEMON_ANSWER_S) as daemon:
        status = daemon.status()
        return not (status["simulated"] or status["scan"]["stale"] or status["supply"]["stale"])
    return False


def serve(service: Service) -> bool:
    """Run a service until a signal ends it. Returns whether it left everything confirmed off."""
    options = service.config.service
    notifier, messages = Notifier(), Messages()
    hook = FaultHook(options.fault_hook, options.fault_hook_timeout_s, service.config.pack.name, service.post)
    service.keeper.listeners += [messages, hook]

    def end() -> None:
        service.shut_down()
        notifier.send("STOPPING=1")

    def refuse_to_suspend(*_: object) -> None:
        service.post("warning", message="Ctrl-Z is ignored, since a suspended daemon protects nothing; Ctrl-C ends it")

    def after_scan() -> None:
        notifier.send("READY=1", "WATCHDOG=1", f"STATUS={service.snapshot.state}")

    with ExitStack() as stack:
        stack.callback(messages.close)
        stack.callback(hook.close)
        try:
            on_ending(end)
            signal.signal(signal.SIGTSTP, refuse_to_suspend)
            stack.callback(Server(service, listen(options.socket, options.socket_group)).close)
        except Exception:
            service.close()
            raise
        stack.callback(options.socket.unlink, missing_ok=True)
        kind = "simulated bench" if service.simulated else "bench"
        service.keeper.note("listening", message=f"{kind} is {service.snapshot.state}; listening at {options.socket}")
        for fault in service.snapshot.faults:
            service.keeper.note("warning", message=f"still latched: {fault.name}: {fault.message}")
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        # What start-up made is never garbage, so the collector need not stop a scan to walk it.
        gc.freeze()
        return service.run(after_scan)
