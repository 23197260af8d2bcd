import pytest

from gateway.lines.station import Policy, Station

READ = "a question"


def dead(cost, **options):
    station = Station("d", "modbus-rtu", 1, Policy(timeout=cost, guard=cost, **options))
    for _ in range(3):
        assert not station.set_aside
        station.failed(0, cost, READ, silent=True)
    return station


@pytest.mark.parametrize("cost", [0.02, 0.2, 0.51, 3])
def test_probes_take_under_five_percent_of_a_line_in_use(cost):
    station, now, spent = dead(cost), 0.0, 0.0
    while now < 600:
        now += 0.01
        if station.admit(now, READ, line_unused=False):
            now, spent = now + cost, spent + cost
            station.failed(now, cost, READ, silent=True)
    assert 0 < spent / now < 0.05


def test_the_next_probe_is_within_15_seconds_at_usual_timeouts_or_on_an_unused_line():
    assert dead(0.51).admit(15, READ, line_unused=False)
    assert not dead(3).admit(15, READ, line_unused=False)
    assert dead(3).admit(15, READ, line_unused=True)


def test_one_probe_at_a_time():
    station = dead(0.1, probe_every=5)
    assert [station.admit(now, READ, True) for now in (4, 5, 5.1)] == [False, True, False]


def test_garbled_replies_make_it_offline_but_keep_it_on_the_line():
    station = Station("d", "modbus-rtu", 1, Policy(timeout=1, guard=1))
    for _ in range(3):
        station.failed(0, 1, READ, silent=False)
    assert (station.state, station.set_aside) == ("offline", False)


def test_it_can_be_kept_from_being_set_aside():
    assert not dead(1, offline_after=0).set_aside


def test_a_question_that_the_device_ignores_does_not_win_every_probe():
    station = dead(0.1, probe_every=5)
    asked = [(1, "another"), (5, READ), (6, "another")]
    assert [station.admit(now, question, False) for now, question in asked] == [False, False, True]
    station = dead(0.1, probe_every=5)
    assert [station.admit(1, "another", False), station.admit(8, READ, False)] == [False, True]


def test_it_is_not_set_aside_again_for_that_question_while_it_answers_others():
    station = dead(0.1)
    station.answered(5, "another", 0.01)
    for now in 6, 7, 8, 16, 17, 18:
        assert not station.set_aside
        station.failed(now, 0.1, READ, silent=True)
    assert station.set_aside


def test_nor_do_several_ignored_questions_that_take_turns():
    station = dead(0.1, probe_every=5)
    assert station.admit(5, "ignored too", False)
    station.failed(5, 0.1, "ignored too", silent=True)
    asked = [(6, "good"), (10, READ), (10, "ignored too"), (11, "good")]
    assert [station.admit(now, each, False) for now, each in asked] == [False, False, False, True]
    station.answered(11, "good", 0.01)
    for question in [READ, "ignored too"] * 3:
        station.failed(12, 0.1, question, silent=True)
    assert not station.set_aside
