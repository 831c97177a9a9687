"""The computer that is being changed. Every change goes through here, so that a dry run shows all of them."""

import itertools
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from bms.errors import RefusedError
from bms.files.text import printable, replace_file


@dataclass(frozen=True)
class Machine:
    """The target computer. Under another `root`, as for a disk image, files are written but commands only shown."""

    root: Path = Path("/")
    dry_run: bool = False

    @property
    def is_live(self) -> bool:
        """Whether it is this computer."""
        return self.root == Path("/")

    def at(self, path: Path) -> Path:
        """Where the machine's `path` is for this process."""
        return self.root / path.relative_to("/")

    def write(self, path: Path, content: bytes | str, *, mode: int = 0o644, keep_earlier: bool = False) -> None:
        """Write a file unless it has this content already."""
        place, data = self.at(path), content.encode() if isinstance(content, str) else content
        if place.exists() and place.read_bytes() == data:
            return
        if keep_earlier and place.exists():
            self.set_aside(path, copy=True)
        if self._announce(f"write {path}"):
            place.parent.mkdir(parents=True, exist_ok=True)
            place.touch(mode)
            replace_file(place, data)

    def set_aside(self, path: Path, *, copy: bool = False) -> None:
        """Keep a file under a name that nothing reads."""
        names = (path.with_name(f"{path.name}.earlier-{count}") for count in itertools.count(1))
        aside = next(name for name in names if not self.at(name).exists())
        if self._announce(f"keep {path} as {aside.name}"):
            (shutil.copy2 if copy else shutil.move)(self.at(path), self.at(aside))

    def copy_folder(self, source: Path, path: Path) -> None:
        """Copy a folder of this process's to a new one of the machine's."""
        if self._announce(f"copy {source} to {path}"):
            shutil.copytree(source, self.at(path), symlinks=True)

    def link(self, path: Path, target: Path) -> None:
        """Make a symbolic link, unless something has that name."""
        place = self.at(path)
        if not (place.is_symlink() or place.exists()) and self._announce(f"link {path} to {target}"):
            place.parent.mkdir(parents=True, exist_ok=True)
            place.symlink_to(target)

    def remove(self, path: Path) -> None:
        """Remove a file if it is there, and a unit's drop-in folder if that leaves it empty."""
        place = self.at(path)
        if place.exists() and self._announce(f"remove {path}"):
            place.unlink()
            if place.parent.name.endswith(".service.d") and not any(place.parent.iterdir()):
                place.parent.rmdir()

    def run(self, *words: str | Path, advice: str = "") -> None:
        """Run a command, or raise `RefusedError`."""
        line = shlex.join(map(str, words))
        if not self.is_live:
            print(printable(f"Left to do: {line}"))
        elif self._announce(f"run {line}"):
            try:
                code = subprocess.run(words, stdin=subprocess.DEVNULL, check=False).returncode
            except OSError as error:
                raise RefusedError(f"cannot run {words[0]}: {error.strerror}") from error
            if code:
                raise RefusedError(f"{line} failed. {advice or 'Mend the cause, and run this command again.'}")

    def active_units(self, *patterns: str) -> list[str]:
        """The units that are running or on their way to it."""
        if not (self.is_live and has_systemd()):
            return []
        query = ["systemctl", "list-units", "--plain", "--no-legend", "--state=active,activating", *patterns]
        lines = subprocess.run(query, capture_output=True, text=True, check=False).stdout.splitlines()
        return [line.split()[0] for line in lines]

    def _announce(self, action: str) -> bool:
        """Say what is about to be done. Returns whether to do it, which is false in a dry run."""
        print(printable(f"Would {action}" if self.dry_run else action[0].upper() + action[1:]))
        return not self.dry_run


def has_systemd() -> bool:
    """Whether this computer was booted with systemd."""
    return Path("/run/systemd/system").is_dir()
