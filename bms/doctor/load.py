"""The load's checks. Its input is switched on only to try its watchdog, and then with the current set to zero."""

from collections.abc import Generator, Iterator

from bms.control import instrument_rules as rules
from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Bench, Check, failed
from bms.doctor.instrument import Steps, connect
from bms.errors import BmsError
from bms.service.load_worker import configure, record_watchdog
from drivers.loads import LOAD_FAMILIES, Load
from drivers.scpi.errors import InstrumentError, LinkError
from drivers.scpi.instrument import WATCHDOG_S
from drivers.scpi.rating import Rating

STEPS = PORT, IDENTITY, REPLY_TIME, RATING, INPUT, GUARD = (
    "Load port",
    "Load identity",
    "Load reply time",
    "Load rating",
    "Load input",
    "Load fail-safe",
)

# Any query would feed the watchdog, so the load is polled just once, shortly before the promised 4 s are over.
_SILENCE_S = WATCHDOG_S + 0.8
# A connected pack shows over this share of its lowest voltage. Behind an open contactor, the input soon shows less.
_CONNECTED_SHARE = 0.5

_UNGUARDED = Advice(
    "Nothing would stop this load if the daemon or this computer died, so discharges are refused.",
    'Wire a contactor to the bridge (docs/bring-up.md), and set load.contactor = "wired".',
)
_CONTACTOR_CLOSED = Advice(
    "The contactor is welded, bypassed or normally closed, or it opened only a moment ago.",
    'Try again in a minute. If there is no contactor, set load.contactor = "absent".',
)
_NOT_RECORDED = Advice("The state folder belongs to another user.", "Run this as the user that the daemon runs as.")


def check_load(bench: Bench) -> Generator[Check, None, None]:
    """Stop the input, identify the unit, set it up as the daemon would, and find out what would stop it."""
    if not (section := bench.config.load) or not bench.load_port:
        return
    bench.load_off = False
    load = Load(bench.load_port, bench.runtime, trace=bench.wire.tracer("load"), families=LOAD_FAMILIES)
    try:
        rating = yield from connect(load, bench.load_port, section.resource, Steps(PORT, IDENTITY, REPLY_TIME, INPUT))
        if rating:
            bench.load_rating, bench.load_off = rating, True
            yield from _examine(bench, load, rating, contactor=section.contactor == "wired")
    finally:
        load.close()


def _examine(bench: Bench, load: Load, rating: Rating, *, contactor: bool) -> Iterator[Check]:
    settings, step = bench.settings, RATING
    try:
        configure(load, rating, settings)
        most = f"{load.max_current_a:.3g} A of the {settings.max_discharge_a:g} A that the cells allow"
        yield Check(RATING, "ok", f"{rating.voltage_v:g} V, {rating.current_a:g} A; it will draw up to {most}")

        step, bench.load_off = INPUT, False
        on, current_a, voltage_v, alarms, changed = load.poll()
        if on:
            load.stop()
        if not on and current_a > rating.current_tolerance_a:
            yield failed(INPUT, f"it says off, and reads {current_a:.2f} A", advise("load-overcurrent"))
            return
        bench.load_off = True
        if finding := rules.judge_poll("load", rules.Poll(on, current_a, alarms, changed, None), running=False):
            yield failed(INPUT, finding.message, advise(finding.name))
            return
        yield Check(INPUT, "ok", "off")

        step = GUARD
        if contactor and voltage_v > _CONNECTED_SHARE * settings.cells * settings.low_cutoff_v:
            yield failed(
                GUARD, f"the load sees {voltage_v:.1f} V while its contactor should be open", _CONTACTOR_CLOSED
            )
        else:
            yield _check_guard(bench, load, rating, contactor=contactor)
    except InstrumentError as error:
        name = "load-silent" if isinstance(error, LinkError) else "load-unsuitable"
        yield failed(step, error, advise(name))


def _check_guard(bench: Bench, load: Load, rating: Rating, *, contactor: bool) -> Check:
    if contactor:
        return Check(GUARD, "ok", "its contactor is open, and follows the bridge's lease; discharges may run")
    if not load.has_watchdog:
        reason = rules.why_load_is_unguarded(rating.model, contactor=False, has_watchdog=False, seen_to_fire=False)
        return Check(GUARD, "warn", reason.partition(":")[0], _UNGUARDED)
    fired = _watchdog_fires(bench, load)
    try:
        record_watchdog(bench.config.service.state_dir, rating.identity, fired=fired)
    except (BmsError, OSError) as error:
        return failed(GUARD, f"the trial of its watchdog cannot be recorded: {error}", _NOT_RECORDED)
    if not fired:
        return failed(GUARD, f"its watchdog did not switch it off within {_SILENCE_S:g} s of silence", _UNGUARDED)
    return Check(GUARD, "ok", f"its watchdog switched it off within {_SILENCE_S:g} s of silence; discharges may run")


def _watchdog_fires(bench: Bench, load: Load) -> bool:
    """Whether the input stays on while it is polled, and is off after a silence, for the watchdog's reason."""
    bench.load_off = False
    try:
        load.start()
        bench.runtime.sleep(1.0)
        was_on = load.poll().output_on
        bench.runtime.sleep(_SILENCE_S)
        status = load.poll()
    finally:
        load.stop()
        bench.load_off = True
    return was_on and not status.output_on and set(status.alarms) <= {"watchdog"}
