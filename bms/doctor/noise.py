"""Measures the noise on every channel, and says whether a charge will run with it."""

import math
from collections.abc import Callable

import numpy as np

from bms.control.noise import BATCH_SCANS, TOO_NOISY_K, TOO_NOISY_V, NoiseMeter
from bms.control.readings import Scan
from bms.doctor.checks import Advice, Bench, Check
from models.base import Floats

NOISE = "Noise"

# One channel's estimate from so few scans can be this much too high.
_SCATTER = 1.6
_NOISY = Advice(
    "Long or untwisted sense leads pick up the supply's switching, or a contact is poor.",
    "Shorten and twist the leads, keep them from the power leads, and fit 100 nF at each thermistor input.",
)


def check_noise(bench: Bench, take_scan: Callable[[], Scan]) -> Check:
    """Scan until the daemon's own meter can judge. The verdict is the one that a start would get."""
    meter, scans = NoiseMeter(bench.settings), list[Scan]()
    while len(scans) < BATCH_SCANS or meter.is_unsure:
        scans.append(take_scan())
        meter.add(scans[-1])
    noise_v, noise_k = _rms([scan.cell_v for scan in scans]), _rms([scan.temp_c for scan in scans])
    bench.noise_v, bench.noise_k = tuple(noise_v.tolist()), tuple(noise_k.tolist())
    found = (
        f"{meter.noise.cell_v * 1000:.1f} mV and {meter.noise.temp_k:.2f} K rms; at most {noise_v.max() * 1000:.1f} mV "
        f"(cell {noise_v.argmax() + 1}) and {noise_k.max():.2f} K (sensor {noise_k.argmax() + 1})"
    )
    names = [finding.name for finding in meter.check(in_charge=False)]
    values = tuple(f"{cell:3}: {volts * 1000:.1f} mV" for cell, volts in enumerate(bench.noise_v, 1))
    if "too-noisy" in names:
        return Check(NOISE, "fail", f"{found}. A charge will be refused", _NOISY, values)
    if noise_v.max() > _SCATTER * TOO_NOISY_V or noise_k.max() > _SCATTER * TOO_NOISY_K:
        return Check(NOISE, "warn", f"{found}. A charge will start, but that channel may end it", _NOISY, values)
    if names:
        return Check(NOISE, "warn", f"{found}. A charge will run, with a warning and slower checks", _NOISY, values)
    return Check(NOISE, "ok", f"{found}. A charge will run")


def _rms(readings: list[Floats]) -> Floats:
    """Each channel's noise, from its changes so that drift drops out. An open sensor's samples are left out."""
    series = np.array(readings)
    steps = np.diff(np.where(np.isfinite(series), series, np.nan), axis=0)
    counts = np.maximum(np.isfinite(steps).sum(axis=0), 1)
    return np.asarray(np.sqrt(np.nansum(steps**2, axis=0) / counts) / math.sqrt(2))
