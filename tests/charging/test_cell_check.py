"""A wrong cell file stops the charge, and an imperfect one does not."""

import pytest

from benchmarks.control_loop import REFERENCE, Loop
from bms.control.commands import Command
from bms.errors import RefusedError
from models.datasheet import new_cell


@pytest.mark.parametrize(("soc", "capacity_ah", "noise"), [(0.93, 2.6, 1), (1.0, 2.6, 1), (0.98, 1.1, 8)])
def test_lfp_configured_as_the_reference_cell_is_stopped_and_stays_so(soc, capacity_ah, noise):
    loop = Loop(soc, true_cell=new_cell("lfp", capacity_ah, capacity_ah), noise=noise).run(80).start()
    assert loop.finish()["reason"].startswith("wrong-cell") and loop.peak_v < 3.74
    with pytest.raises(RefusedError, match="LFP"):
        loop.run(5).controller.command(Command(verb="clear"))


def test_a_fraction_of_the_capacity_is_stopped_and_measured():
    loop = Loop(0.5, true_cell=REFERENCE.model_copy(update={"capacity_ah": 0.55})).start()
    assert loop.finish()["reason"].startswith("wrong-cell") and loop.soc < 0.95
    assert loop.controller.faults[0].value == pytest.approx(0.55, rel=0.15)


@pytest.mark.parametrize(
    ("true_cell", "soc", "discharged_c_rate"),
    [
        (new_cell("lco", 2.0, 2.0), 0.02, 0),
        (REFERENCE.model_copy(update={"capacity_ah": 1.6}), 0.3, 0),
        (REFERENCE, 0.56, 2.5),
    ],
    ids=["another curve", "aged", "just discharged"],
)
def test_an_imperfect_file_is_no_fault(true_cell, soc, discharged_c_rate):
    loop = Loop(soc, true_cell=true_cell).after_discharge(discharged_c_rate).start(strategy="multistage").run(1100)
    assert loop.controller.charge and loop.cells.voltage_v(loop.controller.current_a).min() > 3.76
