"""What makes a simulation quick must not change what it gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.control.commands import Plan
from bms.runs.reader import Run
from drivers.emulators.chain import ChainEmulator
from models.base import highest, lowest
from tests.bench.rigs import scenario


def charge(folder, fault, *, quick):
    rig = Rig(scenario(0.93), watched=not quick)
    if not quick:
        # With a watcher, the instruments move in every small step.
        rig.world.watchers.append(lambda _: None)
    rig.start(Plan(), folder)
    if fault:
        inject(rig.world, fault, rig.runtime.now_s(), rig)
    rig.run_for(75)
    status = rig.service.status()
    rig.close()
    events = [(event["event"], event["scan"]) for event in Run(folder).events()]
    figures = rig.world.charge_ah, rig.world.max_cell_v, *rig.world.cells.soc
    return (folder / "scans.csv").read_text(), events, status["scan"], figures


@pytest.mark.parametrize("fault", [None, "bridge-silent@65", "supply-silent@65"])
def test_a_charge_is_the_same_without_them(tmp_path, monkeypatch, fault):
    *quick, quick_figures = charge(tmp_path / "quick", fault, quick=True)
    monkeypatch.setattr(ChainEmulator, "_routine_command", lambda *_: None)
    *plain, plain_figures = charge(tmp_path / "plain", fault, quick=False)
    assert quick == plain
    assert quick[0].count("\n") > 70
    assert quick_figures == pytest.approx(plain_figures, rel=1e-9)


@given(st.lists(st.floats(), min_size=1, max_size=30).map(np.array))
def test_the_quick_extremes_keep_a_nan(values):
    np.testing.assert_equal((highest(values), lowest(values)), (values.max(), values.min()))
