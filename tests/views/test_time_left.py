from bms.views.time_left import time_left
from tests.views.rig import Watched


def test_it_is_the_daemons_forecast_up_to_the_time_limit(tmp_path):
    bench = Watched(cells=6)
    bench.start(tmp_path / "run", current_a=1.3)
    status = bench.feed.heard().status
    bench.rig.close()
    charge = status["charge"]
    assert charge["time_left_s"] > (1 - status["soc"]) * 2.6 / 1.3 * 3600
    assert time_left(status) == (charge["time_left_s"], charge["time_left_basis"])
    assert time_left(status | {"charge": charge | {"time_limit_left_s": 60}}) == (60, "limit")
    assert time_left(status | {"state": "paused"}) is None
    del charge["time_left_s"]
    assert time_left(status) is None
