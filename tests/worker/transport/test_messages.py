"""During an upgrade, peers of different releases have to read each other's messages."""

import msgspec.inspect

from shardpipe_worker.transport import messages

# By tag: the fields that released peers send. New fields need a default.
RELEASED = {
    "Alarm": "",
    "Answer": "call value failure",
    "Call": "id question",
    "Claim": "stream stamp version",
    "Copy": "stream version idleSeconds tracks",
    "Crash": "attempts isBatch signal",
    "Describe": "",
    "Fetch": "spec refresh",
    "Frame": "source turn form number capturedAt dropped content isWanted",
    "Hello": "introduction",
    "Jpeg": "input rank shorterSide",
    "Load": "deployment losses likelyNext",
    "MeasureLink": "address",
    "Pixels": "input datatype shape height width channels channelsFirst",
    "Profile": "spec outlines",
    "Receipt": "attempt sizeBytes seconds",
    "Rejection": "attempt failure",
    "Report": "status",
    "Result": "source turn number event",
    "StandBy": "generation shards",
    "Swallow": "",
    "Sync": "generation active deployments attempts nextAttempt",
    "Tensors": "ticket headers absent",
    "Tune": "feed generation mark connection hasSubscribers",
    "Update": "call progress",
}


def tagged_fields(kind):
    """The field names of `kind` and of the tagged structs in its fields, by tag."""
    found = {}
    for member in getattr(kind, "types", ()):
        found |= tagged_fields(member)
    if isinstance(kind, msgspec.inspect.StructType):
        if kind.tag:
            found[kind.tag] = {field.encode_name for field in kind.fields}
        for field in kind.fields:
            found |= tagged_fields(field.type)
    return found


def test_every_released_tag_keeps_its_fields():
    found = {}
    for direction in (messages.ToWorker, messages.FromWorker):
        found |= tagged_fields(msgspec.inspect.type_info(direction))
    missing = {tag: set(names.split()) - found[tag] for tag, names in RELEASED.items()}
    assert {tag: names for tag, names in missing.items() if names} == {}
