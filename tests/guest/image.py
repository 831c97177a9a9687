"""Builds the Debian guest from packages, and the disk of wheels that it is handed. Both are cached."""

import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bench-bms/guest"
RELEASED = "b1f2d44"
PROGRAMS = ("qemu-system-x86_64", "mmdebstrap", "genext2fs", "mke2fs")
_PACKAGES = "linux-image-cloud-amd64 tiny-initramfs systemd-sysv udev dbus polkitd sudo procps python3-venv"
# The guest's pip has no network. Compiling every module of every package would take a quarter of an hour in QEMU.
_SET_UP = r"""
printf '[global]\nno-index = true\nfind-links = /mnt/wheels\nno-compile = false\n' > etc/pip.conf
printf '/dev/nvme0n1 / ext4 defaults 0 0\nLABEL=handed /mnt ext4 ro 0 0\n' > etc/fstab
echo guest > etc/hostname
echo '127.0.0.1 localhost guest' > etc/hosts
mkdir -p var/log/journal
ln -s /dev/null etc/systemd/system/serial-getty@ttyS0.service
ln -s /dev/null etc/systemd/system/getty@tty1.service
cat > etc/systemd/system/console-shell.service <<'END'
[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/bash --noprofile --norc --noediting
Environment=HOME=/root TERM=dumb LANG=C.UTF-8 PS1=READY\\n
StandardInput=tty
TTYPath=/dev/ttyS0
KillSignal=SIGHUP
Restart=always
END
mkdir -p etc/systemd/system/graphical.target.wants
ln -s ../console-shell.service etc/systemd/system/graphical.target.wants/
"""


def _run(*command: object) -> None:
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    subprocess.run([str(word) for word in command], check=True, env=environment)


def _cached(kind: str, *inputs: str) -> Path:
    return CACHE / f"{kind}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:12]}"


def _fresh_draft(folder: Path) -> Path:
    draft = folder.with_suffix(".draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    return draft


def system() -> Path:
    """A folder with `kernel` and `root.img`: Debian 12, with a root shell on its serial console."""
    folder = _cached("system", _PACKAGES, _SET_UP)
    if not folder.exists():
        draft = _fresh_draft(folder)
        root = draft / "root.img"
        _run(
            "mmdebstrap",
            "--variant=apt",
            "--architectures=amd64",
            "--format=ext2",
            f"--include={_PACKAGES}",
            f'--customize-hook=set -e; cd "$1"\n{_SET_UP}',
            f"--customize-hook=download /vmlinuz {draft / 'kernel'}",
            "bookworm",
            root,
        )
        _run("resize2fs", "-f", root, "3G")
        _run("tune2fs", "-O", "has_journal,extent,dir_index", root)
        draft.rename(folder)
    return folder


def requirements() -> Path:
    """A folder of the wheels that the product, its dashboard and its build need under the guest's Python."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    wanted = [
        *project["build-system"]["requires"],
        *project["project"]["dependencies"],
        *project["project"]["optional-dependencies"]["dashboard"],
    ]
    folder = _cached("wheels", *wanted)
    if not folder.exists():
        draft = _fresh_draft(folder)
        platforms = [f"--platform=manylinux{name}_x86_64" for name in ("2014", "_2_17", "_2_24", "_2_27", "_2_28")]
        options = ["--quiet", "--only-binary=:all:", "--python-version=3.11", *platforms, f"--dest={draft}"]
        _run(sys.executable, "-m", "pip", "download", *options, *wanted)
        draft.rename(folder)
    return folder
