import threading

import pytest

from bms.bench.runtime import VirtualRuntime


def test_tasks_run_in_the_order_of_their_waking():
    runtime, log = VirtualRuntime(), []

    def ticker(name, period_s):
        for _ in range(3):
            runtime.sleep(period_s)
            log.append((name, runtime.now_s()))

    runtime.spawn("a", lambda: ticker("a", 2))
    runtime.spawn("b", lambda: ticker("b", 2.5))
    runtime.sleep(100)
    assert log == [("a", 2), ("b", 2.5), ("a", 4), ("b", 5), ("a", 6), ("b", 7.5)]
    assert runtime.now_s() == 100


def test_a_wakeup_wakes_early_and_its_old_timeout_wakes_nobody():
    runtime = VirtualRuntime()
    wakeup = runtime.wakeup()
    runtime.spawn("ringer", lambda: (runtime.sleep(1), wakeup.set()))
    assert (wakeup.wait(5), runtime.now_s()) == (True, 1)
    assert (wakeup.wait(10), runtime.now_s()) == (False, 11)


def test_a_wakeup_with_nobody_waiting_is_kept_once():
    wakeup = VirtualRuntime().wakeup()
    wakeup.set()
    wakeup.set()
    assert [wakeup.wait(1), wakeup.wait(1)] == [True, False]


def test_another_thread_can_wake_a_paced_runtime():
    wakeup = VirtualRuntime(speed=1).wakeup()
    threading.Timer(0.01, wakeup.set).start()
    assert wakeup.wait(600)


def test_a_task_that_raises_is_not_hidden():
    runtime = VirtualRuntime()
    runtime.spawn("bad", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        runtime.sleep(1)
