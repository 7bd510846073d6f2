"""Nodes and pods as the operator sees them, for tests of its decisions."""

import itertools

from shardpipe.units import MIB
from shardpipe_operator.kube.models import NodeInfo, Pod, Resources

_addresses = itertools.count(1)


def node(name, memory_mib=2048, millicores=4000, **fields):
    return NodeInfo(name, Resources(memory_mib * MIB, millicores), **fields)


def pod(name, on, memory_mib=600, millicores=100, role="worker", **fields):
    fields = {"ready": True, "ip": f"address-{next(_addresses)}", **fields}
    return Pod(name, on, Resources(memory_mib * MIB, millicores), role=role, **fields)
