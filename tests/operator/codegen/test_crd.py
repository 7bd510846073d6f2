"""The generated CRD."""

from pathlib import Path

import yaml

from shardpipe_operator.codegen import crd
from shardpipe_operator.controllers.desired_spec import parse_cluster_spec

ROOT = Path(__file__).parents[3]


def fields(schema, path):
    for name, field in schema.get("items", schema).get("properties", {}).items():
        yield f"{path}.{name}", field
        yield from fields(field, f"{path}.{name}")


def test_every_field_is_described_and_the_specs_are_bounded():
    root = crd.root_schema()["properties"]
    spec = dict(fields(root["spec"], "spec"))
    every = spec | dict(fields(root["status"], "status"))
    assert [path for path, field in every.items() if not field.get("description")] == []
    bounds = {"maxLength", "maxItems", "maxProperties", "enum", "properties"}
    sized = {p: f for p, f in spec.items() if f.get("type") in ("string", "array", "object")}
    assert [path for path, field in sized.items() if bounds.isdisjoint(field)] == []


def test_the_minilm_example_is_a_valid_spec():
    example = yaml.safe_load((ROOT / "examples/minilm/pipeline.yaml").read_text())
    assert parse_cluster_spec(example["spec"]).splits == ("pipeline",)
