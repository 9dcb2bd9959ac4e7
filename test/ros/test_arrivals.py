import pytest

from empirical_kf.ros.arrivals import Arrivals


@pytest.mark.parametrize('offset', [0.0, -3600.0, 12.5])
def test_a_queue_shows_whatever_the_senders_clock(offset):
    arrivals = Arrivals()
    assert arrivals.time(5000.0 + offset, 5000.0, 5000.0) == 5000.0
    # The node stalls for two seconds, and then takes all that came meanwhile.
    found = [arrivals.time(time + offset, 5000.0, 5002.0) for time in (5000.5, 5001.0, 5001.9)]
    assert found == pytest.approx([5000.5, 5001.0, 5001.9], abs=1e-6)


@pytest.mark.parametrize('step', [-60.0, 60.0])
def test_a_step_of_the_senders_clock_is_no_queue(step):
    arrivals = Arrivals()
    arrivals.time(100.0, 100.0, 100.0)
    for taken in (100.01, 100.02, 100.03):
        assert taken - 0.011 < arrivals.time(taken + step, taken - 0.01, taken) <= taken


def test_with_no_time_of_sending_it_is_the_time_of_taking():
    assert Arrivals().time(0.0, 1.0, 2.0) == 2.0
