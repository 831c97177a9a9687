"""What can go wrong with a supply or a load."""


class InstrumentError(Exception):
    """The instrument did not do as asked, or the request was refused before it was sent."""


class LinkError(InstrumentError):
    """No valid answer, even after resynchronising. The output may still be on."""


class AbortedError(InstrumentError):
    """The owner asked for the wire back."""


class UnsuitableError(InstrumentError):
    """This instrument does not suit this bench."""


class UnknownInstrumentError(UnsuitableError):
    """The instrument that calls itself `identity` is of none of the `expected` families."""

    def __init__(self, identity: str, expected: str) -> None:
        super().__init__(f"the instrument answers {identity!r}; expected {expected}")
        self.identity = identity


class ChangedError(InstrumentError):
    """The instrument was not started, because `setting` is no longer as configured."""

    def __init__(self, setting: str, kind: str = "supply") -> None:
        super().__init__(f"the {kind} was not started: its {setting} setting has changed")
        self.setting = setting


class AlarmError(InstrumentError):
    """The instrument did not start, because of `alarms`."""

    def __init__(self, alarms: tuple[str, ...], kind: str = "supply") -> None:
        super().__init__(f"the {kind} did not start, because of an alarm: {', '.join(alarms)}")
        self.alarms = alarms
