"""What the user should know while the current goes on."""

from collections.abc import Collection

from bms.control.readings import Finding

# A warning that comes and goes is announced this often at most, since each announcement may run the user's hook.
REPEAT_S = 1800.0


class Warnings:
    """`standing` holds those in force, and `raised` the last wording of each since the run began. Both go by name."""

    def __init__(self) -> None:
        self.standing: dict[str, Finding] = {}
        self.raised: dict[str, Finding] = {}
        self._announced_s: dict[str, float] = {}

    def update(self, findings: Collection[Finding], now_s: float) -> list[Finding]:
        """Replace the standing warnings, and return those to announce."""
        if not (findings or self.standing):
            return []
        before, self.standing = self.standing, {finding.name: finding for finding in findings}
        self.raised |= self.standing
        new = [
            finding
            for name, finding in self.standing.items()
            if name not in before and now_s - self._announced_s.get(name, -REPEAT_S) >= REPEAT_S
        ]
        self._announced_s |= {finding.name: now_s for finding in new}
        return new
