from benchmarks.faults import longest_gap_seconds
from shardpipe.verify.load_generator import Response


def test_a_gap_counts_whole_if_it_overlaps_and_a_failure_does_not_end_it():
    answers = [Response(0, 0, moment) for moment in (0, 9, 10, 13, 14, 30)]
    answers.append(Response(0, 0, 11.5, error="refused"))
    assert longest_gap_seconds(answers, 11, 13.5) == 3
