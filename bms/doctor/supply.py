"""The supply's checks, with its output off."""

from collections.abc import Generator, Iterator

from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Bench, Check, failed
from bms.doctor.instrument import Steps, connect
from bms.service.supply_worker import configure
from drivers.scpi.errors import InstrumentError, LinkError, UnsuitableError
from drivers.scpi.instrument import WATCHDOG_S
from drivers.scpi.rating import Rating
from drivers.scpi.session import EXPECTED_ALARMS
from drivers.supplies import SUPPLY_FAMILIES, Supply

STEPS = PORT, IDENTITY, REPLY_TIME, RATING, SET_POINTS, OUTPUT = (
    "Supply port",
    "Supply identity",
    "Supply reply time",
    "Supply rating",
    "Set-point source",
    "Supply output",
)

# With the output off, terminals above this share of the pack's lowest voltage mean that the pack is feeding them.
_BACKFEED_SHARE = 0.5

_REMOTE_LINES = ("CONF:SETPT", "SYST:LOCK")

_TOO_SMALL = Advice(
    "The supply is too small for this pack, or the configuration is for another.",
    "Check pack.cells and supply.series_drop_v; then charge fewer cells, or use a larger supply.",
)
_COARSE = Advice(
    "The supply's errors are shares of its rating, which is large for these cells.",
    "Raise end.current_a, or use a smaller supply. Check the end of a charge with a meter.",
)
_NOT_REMOTE = Advice(
    "The supply stays on its knobs or analogue inputs.",
    "Allow remote control in the panel's menu, and leave the menu.",
)
_NO_DIODE = Advice(
    "There is no blocking diode, or it is shorted: the pack keeps the terminals live and drains into them.",
    "Fit one, as docs/supply.md describes. Without one, set supply.series_drop_v = 0.",
)


def check_supply(bench: Bench) -> Generator[Check, None, None]:
    """Stop the output, identify the unit, and set it up as the daemon would."""
    supply = Supply(bench.supply_port, bench.runtime, trace=bench.wire.tracer("supply"), families=SUPPLY_FAMILIES)
    try:
        steps = Steps(PORT, IDENTITY, REPLY_TIME, OUTPUT)
        bench.rating = yield from connect(supply, bench.supply_port, bench.config.supply.resource, steps)
        if bench.rating:
            bench.supply_off = True
            yield from _set_up(bench, supply, bench.rating)
            yield _check_output(bench, supply, bench.rating)
    finally:
        supply.close()


def _set_up(bench: Bench, supply: Supply, rating: Rating) -> Iterator[Check]:
    try:
        configure(supply, rating, bench.settings, bench.config.supply.series_drop_v)
    except UnsuitableError as error:
        yield failed(RATING, error, _TOO_SMALL)
        return
    except InstrumentError as error:
        name = "supply-silent" if isinstance(error, LinkError) else "supply-unsuitable"
        verdict = failed(
            SET_POINTS, error, _NOT_REMOTE if any(line in str(error) for line in _REMOTE_LINES) else advise(name)
        )
    else:
        watchdog = f"; a {WATCHDOG_S} s watchdog is armed in each charge" * supply.has_watchdog
        verdict = Check(SET_POINTS, "ok", f"remote; limits and trips set and read back{watchdog}")
    yield from (_judge_rating(bench, rating), verdict)


def _judge_rating(bench: Bench, rating: Rating) -> Check:
    settings = bench.settings
    need_v = settings.cells * settings.full_v + bench.config.supply.series_drop_v
    found = (
        f"{rating.voltage_v:g} V, {rating.current_a:g} A; the pack takes {need_v:.1f} V, {settings.max_current_a:g} A"
    )
    if rating.current_tolerance_a > settings.end_current_a / 2:
        found += f", and ends at {settings.end_current_a:g} A, read to ±{rating.current_tolerance_a:.2f} A"
        return Check(RATING, "warn", found, _COARSE)
    if rating.current_a < settings.max_current_a:
        slow = Advice("The supply gives less than the cells could take.", "Nothing, if slower charges will do.")
        return Check(RATING, "warn", found, slow)
    return Check(RATING, "ok", found)


def _check_output(bench: Bench, supply: Supply, rating: Rating) -> Check:
    bench.supply_off = False
    try:
        status = supply.poll()
        if status.output_on:
            supply.stop()
    except InstrumentError as error:
        name = "supply-silent" if isinstance(error, LinkError) else "supply-ignores-stop"
        return failed(OUTPUT, error, advise(name))
    if not status.output_on and status.current_a > rating.current_tolerance_a:
        return failed(OUTPUT, f"it says off, and reads {status.current_a:.2f} A", advise("supply-overcurrent"))
    bench.supply_off = True
    if status.output_on:
        return failed(OUTPUT, "it came on by itself, and was stopped again", advise("supply-started-by-panel"))
    if alarms := [alarm for alarm in status.alarms if alarm not in EXPECTED_ALARMS]:
        return failed(OUTPUT, f"off, with an alarm: {', '.join(alarms)}", advise("supply-trip"))
    if status.changed:
        return failed(OUTPUT, f"off, but its {status.changed} setting has changed", advise("supply-power-cycle"))
    lowest_v = bench.settings.cells * bench.settings.undervoltage_v
    if status.voltage_v > _BACKFEED_SHARE * lowest_v + rating.voltage_tolerance_v:
        return Check(OUTPUT, "warn", f"off, with {status.voltage_v:.1f} V on its terminals", _NO_DIODE)
    return Check(OUTPUT, "ok", "off")
