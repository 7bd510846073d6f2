"""Resolve what a pod refers to: ConfigMaps, Secrets, its own fields, and `$(VARIABLE)`s."""

import base64
import math
import re
from collections.abc import Mapping
from decimal import Decimal

from tests.cluster.agent.api import Object
from tests.cluster.agent.machine import Machine

_FACTORS = (
    {"": Decimal(1), "m": Decimal("0.001")}
    | {unit: Decimal(1000) ** power for power, unit in enumerate("kMGT", 1)}
    | {f"{unit}i": Decimal(1024) ** power for power, unit in enumerate("KMGT", 1)}
)


class NotStartableError(Exception):
    """Something that the pod needs is missing, for now or for good."""


def quantity(text: str) -> Decimal:
    number = text.rstrip("mkKMGTi")
    return Decimal(number) * _FACTORS[text[len(number) :]]


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Replace each known `$(NAME)`. `$$` is a literal dollar."""
    return re.sub(
        r"\$\$|\$\(([^)]*)\)",
        lambda found: "$" if found[1] is None else variables.get(found[1], found[0]),
        text,
    )


def stored_data(machine: Machine, pod: Object, kind: str, reference: Object) -> dict[str, bytes]:
    """The content of one of the namespace's `configmaps` or `secrets`."""
    name = reference.get("name") or reference["secretName"]
    found = machine.api.find(f"/api/v1/namespaces/{pod['metadata']['namespace']}/{kind}/{name}")
    if not found and not reference.get("optional"):
        raise NotStartableError(f'{kind[:-1]} "{name}" not found')
    found = found or {}
    decode = base64.b64decode if kind == "secrets" else str.encode
    return {key: decode(value) for key, value in found.get("data", {}).items()} | {
        key: base64.b64decode(value) for key, value in found.get("binaryData", {}).items()
    }


def field(pod: Object, path: str) -> str:
    """A downward API field, such as `status.podIP` or `metadata.labels['app']`."""
    section, name, key = re.fullmatch(r"(\w+)\.(\w+)(?:\['(.+)'\])?", path).groups()
    value = pod[section].get(name, {})
    if key:
        return value.get(key, "")
    if isinstance(value, dict):
        return "\n".join(f'{label}="{text}"' for label, text in sorted(value.items()))
    return ",".join(item["ip"] for item in value) if isinstance(value, list) else value


def environment(machine: Machine, pod: Object, container: Object) -> dict[str, str]:
    variables = {
        "KUBERNETES_SERVICE_HOST": machine.api.server.hostname,
        "KUBERNETES_SERVICE_PORT": str(machine.api.server.port),
    }
    for source in container.get("envFrom", ()):
        for key, kind in (("configMapRef", "configmaps"), ("secretRef", "secrets")):
            if key in source:
                for name, value in stored_data(machine, pod, kind, source[key]).items():
                    variables[source.get("prefix", "") + name] = value.decode()
    for entry in container.get("env", ()):
        if "valueFrom" not in entry:
            variables[entry["name"]] = expand(entry.get("value", ""), variables)
        elif (value := _value_from(machine, pod, container, entry["valueFrom"])) is not None:
            variables[entry["name"]] = value
    return variables


def _value_from(machine: Machine, pod: Object, container: Object, source: Object) -> str | None:
    [(origin, reference)] = source.items()
    if origin == "fieldRef":
        return field(pod, reference["fieldPath"])
    if origin == "resourceFieldRef":
        bound, resource = reference["resource"].split(".")
        default = machine.resources[resource] if bound == "limits" else "0"
        amount = container["resources"].get(bound, {}).get(resource, default)
        return str(math.ceil(quantity(amount) / (quantity(reference.get("divisor", "1")) or 1)))
    kind = {"configMapKeyRef": "configmaps", "secretKeyRef": "secrets"}[origin]
    value = stored_data(machine, pod, kind, reference).get(reference["key"])
    if value is None and not reference.get("optional"):
        raise NotStartableError(f"couldn't find key {reference['key']} in {reference['name']}")
    return None if value is None else value.decode()
