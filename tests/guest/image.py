"""Builds the Debian guest from packages, and the disk of wheels that it is handed."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bench-bms/guest"
RELEASED = "b1f2d44"
PROGRAMS = ("qemu-system-x86_64", "mmdebstrap", "genext2fs")
_PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
_SITE = "venv/lib/python3.11/site-packages"
_PACKAGES = "linux-image-cloud-amd64 tiny-initramfs systemd-sysv udev dbus polkitd sudo procps python3-venv"
_SET_UP = r"""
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


def _pip(command: str, *arguments: object) -> None:
    """For the guest's Python, whatever this one is."""
    platforms = [f"--platform=manylinux{name}_x86_64" for name in ("2014", "_2_17", "_2_24", "_2_27", "_2_28")]
    _run(*_PIP, command, "--only-binary=:all:", "--python-version=3.11", *platforms, *arguments)


def _requirements() -> Path:
    """A folder with the `wheels` that the product and its dashboard need, and a `venv` that has the product's own."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    base, extra = project["dependencies"], project["optional-dependencies"]["dashboard"]
    folder = _cached("requirements", *base, *extra)
    if not folder.exists():
        draft = _fresh_draft(folder)
        _pip("download", f"--dest={draft / 'wheels'}", *base, *extra)
        _pip("install", "--no-index", f"--find-links={draft / 'wheels'}", f"--target={draft / _SITE}", *base)
        (draft / "venv/bin").mkdir()
        (draft / "venv/bin/python").symlink_to("/usr/bin/python3")
        (draft / "venv/bin/bms").write_text("#!/mnt/venv/bin/python\nfrom bms.cli import main\nmain()\n")
        (draft / "venv/bin/bms").chmod(0o755)
        (draft / "venv/pyvenv.cfg").write_text("home = /usr/bin\n")
        draft.rename(folder)
    return folder


def handed_disk(work: Path) -> Path:
    """The guest's /mnt: the wheels, this tree's in `new` and the first release's in `old`, and `probe.py`.

    Its `venv` stands for the one that a user has from bring-up, with the new wheel in it.
    """
    content, released = work / "handed", work / "released"
    shutil.copytree(_requirements(), content, symlinks=True)
    shutil.copy(Path(__file__).with_name("probe.py"), content)
    _run("git", "-C", CHECKOUT, "archive", f"--output={released}.tar", RELEASED)
    released.mkdir()
    _run("tar", "-xf", f"{released}.tar", "-C", released)
    for name, source in (("new", CHECKOUT), ("old", released)):
        _run(*_PIP, "wheel", "--no-deps", f"--wheel-dir={content / name}", source)
    (wheel,) = (content / "new").iterdir()
    _pip("install", "--no-deps", "--upgrade", f"--target={content / _SITE}", wheel)
    (origin,) = (content / _SITE).glob("bench_bms-*/direct_url.json")
    origin.write_text(json.dumps({"url": f"file:///mnt/new/{wheel.name}", "archive_info": {}}))
    _run("chmod", "-R", "a+rX", content)
    _run("mke2fs", "-q", "-t", "ext4", "-L", "handed", "-d", content, work / "handed.img", "600M")
    return work / "handed.img"
