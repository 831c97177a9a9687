"""Makes contact with chips in an unknown state: wake, reset, identify."""

from drivers.isl94212.registers import (
    ALL_DEVICES,
    IDENTIFY_CLOSE,
    IDENTIFY_TOP,
    SETUP_PAGE,
    Command,
    Register,
)
from drivers.isl94212.results import ChainError
from drivers.isl94212.session import Session, broken_above, corrupt_frames

POWER_UP_S = 0.03
_FALL_ASLEEP_US = 600
_WAKE_US_PER_DEVICE, _WAKE_US = 7000, 20_000
_IDENTIFY_TRIES = 10
_SAME_VERDICTS = 3
_LINK_PATTERNS = (0x3A5A, 0x05A5)


def wake(session: Session, *, thorough: bool) -> None:
    """Wake every device that can be reached, with its bleed inhibited.

    Each pass wakes one more sleeping stretch. Unless `thorough`, stop as soon as a pass shows no progress.
    """
    requests = session.requests
    one_pass = [
        requests.command(ALL_DEVICES, Command.SLEEP, _FALL_ASLEEP_US * requests.slowness),
        requests.command(ALL_DEVICES, Command.WAKE_UP, wait_us=_WAKE_US + _WAKE_US_PER_DEVICE * requests.devices),
        *[requests.command(ALL_DEVICES, Command.BALANCE_INHIBIT)] * 2,  # Waking resumes the bleed.
    ]
    for _ in range(requests.devices):
        before = session.break_above
        if () in session.send(one_pass)[1:] or (session.break_above == before and not thorough):
            return


def reset(session: Session, devices: list[int]) -> None:
    """Reset devices from the top down, since each forgets its address."""
    session.send([session.requests.order(device, Command.RESET, 1000) for device in sorted(devices, reverse=True)])
    session.clock.sleep(POWER_UP_S)


def identify(session: Session) -> None:
    """Give every device its address and check their number, or for a stand-alone chip test the link."""
    verdicts: list[str] = []
    while error := _test_link(session) if session.requests.alone else _count(session):
        session.retries += 1
        verdicts.append(str(error))
        repeated = verdicts[-_SAME_VERDICTS:] == [str(error)] * _SAME_VERDICTS
        if len(verdicts) == _IDENTIFY_TRIES or (repeated and (error.kind != "chain-errors" or session.late())):
            raise error


def silent_alone(session: Session) -> ChainError:
    """The error for a stand-alone chip whose registers all read alike."""
    if session.is_very_noisy():
        return corrupt_frames()
    cause = "check its power, EN, the SPI wiring, and that it is strapped stand-alone"
    return ChainError("chain-break", f"the monitor does not answer: {cause}")


def _test_link(session: Session) -> ChainError | None:
    requests = session.requests
    read = requests.read(1, SETUP_PAGE, Register.USER_2)
    batch = [step for pattern in _LINK_PATTERNS for step in (requests.write(1, Register.USER_2, pattern), read)]
    echoes = session.send(batch)[1::2]
    if echoes == [(pattern,) for pattern in _LINK_PATTERNS]:
        return None
    if echoes[0] == echoes[1]:
        return silent_alone(session)
    return ChainError("chain-errors", "the monitor's answers are corrupt: check the SPI wiring")


def _count(session: Session) -> ChainError | None:
    """One whole Identify sequence."""
    requests = session.requests
    expected, close = requests.devices, requests.identify(IDENTIFY_CLOSE)
    session.break_above = None
    refusal = session.failure() if session.send([requests.identify(0)])[0] is None else None
    # Even below a break the devices need their addresses back, so that their bleed can be stopped.
    last = expected if refusal is None or session.break_above == 0 else session.break_above or 1
    steps = [requests.identify(position) for position in range(2, last + 1)]
    *kinds, closed = session.send([*steps, close])
    found = 1 + (kinds.index(None) if None in kinds else len(kinds))
    if (IDENTIFY_TOP,) in kinds[: found - 1]:
        if found != expected:
            return _miscounted(str(found), expected)
        return refusal or (session.failure() if closed is None else None)
    if found == expected:
        return _miscounted(f"more than {expected} (or no device is strapped as the top)", expected)
    error = session.failure()
    return broken_above(found) if error.kind == "chain-break" and session.break_above is not None else error


def _miscounted(found: str, expected: int) -> ChainError:
    return ChainError("chain-mismatch", f"the configuration has {expected} devices, but the chain has {found}")
