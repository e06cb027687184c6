"""The benchmarks' way of timing, on a clock that the test winds."""

import jobs
from processes import medians_in_turns


def test_a_timing_is_the_mean_over_its_whole_length(monkeypatch):
    clock, costs = [0.0], iter([1, 3] * 10)
    monkeypatch.setattr(jobs.time, "perf_counter", lambda: clock[0])

    def work():
        clock[0] += next(costs)

    assert jobs.mean_time(work, 8)[0] == 2 and clock == [8]


def test_the_sides_take_turns_and_report_their_medians():
    seconds = iter([5, 50, 1, 70, 3, 90])
    found = medians_in_turns(*[lambda: {"seconds": next(seconds)}] * 2)
    assert [run["seconds"] for run in found] == [3, 70]
