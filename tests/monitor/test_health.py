import pytest

from streamfilter.engine import Counters
from tests.monitor.rig import worker


@pytest.fixture
def w():
    now = [0.0]
    with worker(clock=lambda: now[0]) as running:

        def after(seconds, *events):
            now[0] += seconds
            for event, *arguments in events:
                getattr(running.activity, event)(*arguments)
            response = running.get("/healthz")
            assert running.scrape().value("healthy") == (response.status == 200)
            return response.status, response.text.strip()

        running.after = after
        yield running


OK = 200, "ok"
BEAT = ("beat",)


def test_an_idle_worker_is_healthy_and_a_stalled_partition_is_not(w):
    assert w.after(1000, BEAT, ("progressed", 0)) == OK
    assert w.after(29, BEAT) == OK
    assert w.after(2, BEAT) == (503, "partition 0 has made no progress for 31 s")
    assert w.after(1, ("committed", 0, Counters(), 0.1, 0.1)) == OK


def test_the_broker_must_answer_but_the_start_may_be_slow(w):
    assert w.after(630, ("released", 0)) == OK
    assert w.after(1) == (503, "no contact with the broker for 631 s")
    assert w.after(0, BEAT) == OK
    assert w.after(31) == (503, "no contact with the broker for 31 s")


def test_a_long_restore_is_healthy_while_it_advances_but_not_ready(w):
    assert w.get("/readyz").status == 200
    w.activity.restoring(0)
    for _ in range(5):
        assert w.after(20, BEAT, ("progressed", 0)) == OK
    assert w.get("/readyz")[::2] == (503, "partition 0 is restoring\n")
    assert w.scrape().by("state", "partitions") == {"running": 0, "restoring": 1}
    assert w.after(40, BEAT)[0] == 503
    w.assign(0)
    assert w.get("/readyz").status == 200


def test_a_member_without_partitions_is_ready_and_a_non_member_is_not(w):
    w.activity.released(0)
    assert w.get("/readyz").status == 200
    w.activity.joined(False)
    assert w.get("/readyz")[::2] == (503, "not in the consumer group\n")


@pytest.mark.parametrize("ending", ["commits", "is handed over"])
def test_restarting_again_and_again_is_not_progress(w, ending):
    verdicts = []
    for _ in range(5):
        verdicts.append(
            w.after(10, BEAT, ("failed", 0), ("released", 0), ("restoring", 0), ("progressed", 0))
        )
        w.assign(0)
    assert verdicts == [OK] * 4 + [(503, "partition 0 has been failing for 40 s")]
    if ending == "commits":
        assert w.after(1, ("committed", 0, Counters(), 0.1, 0.1)) == OK
    else:
        assert w.after(31, BEAT, ("released", 0)) == OK
