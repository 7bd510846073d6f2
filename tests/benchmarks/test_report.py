"""From the results file to the docs."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from benchmarks import results, tables
from benchmarks.__main__ import main
from benchmarks.results import Results, Speed
from shardpipe.verify.load_generator import Percentiles, Tally

SPEED = Speed(
    model="resnet50",
    objective="throughput",
    nodes=4,
    cores=0.2,
    plan="replicate on 4",
    measured=Percentiles.of([7.8]),
    baseline=Percentiles.of([2]),
    speedup=Percentiles.of([3.9]),
    predicted=8,
    answers=Tally(50, 0, 0, None),
    gateway_cpu_seconds=0.002,
    joules=3.3,
    baseline_joules=3.2,
    machine_busy=0.5,
    cpu_ratio=1.02,
    baseline_error=0.01,
)


def text_of(speed):
    return "\n".join(tables.sections(Results(speed={"resnet-4": speed})).values())


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"speedup": Percentiles.of([3.7])}, "3.8x, **missed**"),
        ({"predicted": 9}, "(+15%), **missed**"),
        ({"machine_busy": 0.97}, "**saturated**"),
        ({"answers": Tally(50, 0, 1, None)}, "1 wrong"),
    ],
)
def test_a_missed_target_or_wrong_answer_is_highlighted(change, warning):
    assert "**" not in text_of(SPEED)
    assert warning in text_of(replace(SPEED, **change))


def test_a_row_measured_again_replaces_only_itself():
    slower = replace(SPEED, speedup=Percentiles.of([1]))
    merged = results.merge(Results(speed={"a": SPEED, "b": SPEED}), Results(speed={"b": slower}))
    assert merged.speed == {"a": SPEED, "b": slower}


def test_the_report_fills_the_markers_and_draws_the_plot(tmp_path):
    page = tmp_path / "docs" / "benchmarks.md"
    page.parent.mkdir()
    shutil.copy(Path(__file__).parents[2] / "docs" / page.name, page)
    readme = tmp_path / "README.md"
    readme.write_text("Before\n<!-- bench:speed -->\nstale\n<!-- /bench -->\nAfter\n")
    found = Results(speed={"resnet-4": SPEED}, scaling={"point": SPEED})
    results.save(tmp_path / "found.json", found)

    assert main(["report", f"--results={tmp_path}/found.json", f"--checkout={tmp_path}"]) == 0
    texts = tables.sections(found)
    assert all(text in page.read_text() for text in texts.values())
    assert readme.read_text() == (
        f"Before\n<!-- bench:speed -->\n{texts['speed']}\n<!-- /bench -->\nAfter\n"
    )
    assert len(ElementTree.parse(page.with_name("scaling.svg")).findall(".//{*}circle")) == 1


def test_an_unknown_row_is_refused_with_the_choices(capsys):
    assert main(["speed", "vgg-5"]) == 2
    assert "vgg-4" in capsys.readouterr().err
