"""The alert for a daemon that has died, which its unit sends once `bms safe-off` has done its work."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

from bms import journal
from bms.errors import BmsError
from bms.files.links import setting
from bms.files.text import read_bytes
from bms.service.hook import Hook
from bms.wording.phrases import bench_name

# systemd starts a daemon again every 2 s, however often it crashes.
_MAX_ALERTS, _WINDOW_S = 3, 3600.0
_NOT_OFF = "THE SUPPLY IS NOT CONFIRMED OFF, or a load is not: check by hand"
_SENT_FILE = "died-alerts.json"
_DEFAULT_TIMEOUT_S = 30


def alert_if_died(config: Path, *, supply_off: bool) -> None:
    """Run the event hook if systemd reports an unclean end. A mistake elsewhere in the file does not prevent that."""
    if not (cause := _cause()):
        return
    supply = "the supply is confirmed off" if supply_off else _NOT_OFF
    message = f"the daemon {cause}; {supply}"
    journal.say(message, journal.ERROR)
    try:
        hook = _event_hook(config)
        if hook.command and "died" in hook.events and _may_send(hook.state_dir / _SENT_FILE):
            about = {"pack": str(setting(config, "pack", "name", "pack")), "bench": bench_name(config)}
            hook.launch({"event": "died", "message": message, "supply_off": supply_off, **about})
    except (BmsError, OSError, ValueError) as error:
        journal.say(f"nobody could be told: {error}", journal.ERROR)


def _cause() -> str:
    result, status = os.environ.get("SERVICE_RESULT", "success"), os.environ.get("EXIT_STATUS", "?")
    if result == "exit-code" and status == "2":
        return "cannot start, and stays down until its configuration is mended"
    causes = {
        "success": "",
        "watchdog": "hung, and was killed",
        "timeout": "took too long to start or stop, and was killed",
        "exit-code": f"failed with exit code {status}",
        "oom-kill": "was killed for lack of memory",
    }
    return causes.get(result, f"died ({result} {status})")


def _event_hook(config: Path) -> Hook:
    command = setting(config, "service", "event_hook", [])
    events = setting(config, "service", "event_hook_events", ["died"])
    timeout_s = setting(config, "service", "fault_hook_timeout_s", _DEFAULT_TIMEOUT_S)
    if not (isinstance(command, list) and isinstance(events, list)):
        raise ValueError("service.event_hook and event_hook_events must be lists")
    if not (isinstance(timeout_s, int | float) and 0 < timeout_s <= 600):
        timeout_s = _DEFAULT_TIMEOUT_S
    state_dir = config.absolute().parent / str(setting(config, "service", "state_dir", "state"))
    if not os.access(state_dir, os.W_OK):
        state_dir = Path(os.environ.get("STATE_DIRECTORY", state_dir))
    return Hook("event hook", [str(word) for word in command], events, timeout_s, state_dir)


def _may_send(record: Path) -> bool:
    """Counts this alert. Where the count cannot be kept, the alert goes out."""
    now_s, sent_s = time.time(), []
    with suppress(BmsError, ValueError, TypeError):
        sent_s = [time_s for time_s in json.loads(read_bytes(record, 1000)) if 0 <= now_s - time_s < _WINDOW_S]
    if len(sent_s) >= _MAX_ALERTS:
        return False
    with suppress(OSError):
        record.write_text(json.dumps([*sent_s, now_s]))
    return True
