"""Chooses the shapes of a typical request: those in the spec, and guesses for the other axes."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import DTYPES
from shardpipe.errors import InputError

Shape = tuple[int, ...]
_Shapes = Mapping[str, Shape]
SizedRequest = tuple[SizedTensor, ...]


class _Guess(NamedTuple):
    """One set of sizes to try for dynamic axes."""

    tokens: int  # The length of an integer input, such as text.
    samples: int  # The length of a float input, such as audio.
    channels: int
    side: int  # An image's height and width.


_GUESSES = (
    _Guess(tokens=128, samples=128, channels=3, side=224),
    _Guess(tokens=32, samples=16000, channels=3, side=256),
    _Guess(tokens=8, samples=3000, channels=1, side=64),
    _Guess(tokens=1, samples=1, channels=3, side=32),
)
_MAX_CHANNELS = 4  # A fixed last axis up to this size is taken for the channels.
_MAX_VOLUME_SIDE = 64  # The limit on `side` for inputs with five or more axes.


def given_shapes(spec: PipelineSpec, signatures: Mapping[str, StepSignature]) -> dict[str, Shape]:
    """Check the spec's `shapes` against the models, and return them by pipeline input."""
    given: dict[str, Shape] = {}
    for step in spec.all_steps:
        inputs = {tensor.name: tensor for tensor in signatures[step.name].inputs}
        for name, shape in (step.model.shapes if step.model else {}).items():
            if name not in inputs:
                raise InputError(
                    f"A shape is given for {name!r}, but step {step.name!r} has no such input. "
                    f"Its inputs are {', '.join(map(repr, inputs))}."
                )
            if not matches_shape(inputs[name], shape):
                axes = ", ".join(str("?" if a is None else a) for a in inputs[name].shape or ())
                raise InputError(
                    f"The shape {list(shape)} does not suit input {name!r} of step "
                    f"{step.name!r}, which takes [{axes}]."
                )
            if name not in step.inputs and given.setdefault(name, shape) != shape:
                raise InputError(
                    f"The pipeline's input {name!r} is given two shapes, "
                    f"{list(given[name])} and {list(shape)}. Keep one."
                )
    return given


def matches_shape(tensor: TensorType, shape: Shape) -> bool:
    return tensor.shape is None or (
        len(tensor.shape) == len(shape)
        and all(a == b for a, b in zip(tensor.shape, shape, strict=True) if isinstance(a, int))
    )


def candidate_requests(inputs: Sequence[TensorType], given: _Shapes) -> list[SizedRequest]:
    """List shapes for all inputs, the likeliest first. A symbolic axis has one size throughout."""
    return list(dict.fromkeys(_request_for(inputs, given, guess) for guess in _GUESSES))


def _request_for(inputs: Sequence[TensorType], given: _Shapes, guess: _Guess) -> SizedRequest:
    symbols: dict[str, int] = {}
    shapes: dict[str, Shape] = {}
    # Given shapes fix a symbol's size first, then higher ranks, whose axes are easier to recognise.
    for tensor in sorted(inputs, key=lambda t: (t.name not in given, -len(t.shape or ()))):
        axes = (None, None) if tensor.shape is None else tensor.shape
        if tensor.name in given:
            shapes[tensor.name] = given[tensor.name]
            named = zip(tensor.shape or (), given[tensor.name], strict=False)
            symbols.update((axis, size) for axis, size in named if isinstance(axis, str))
            continue
        sizes = []
        for index, axis in enumerate(axes):
            size = axis if isinstance(axis, int) else _guess_axis(tensor, axes, index, guess)
            sizes.append(symbols.setdefault(axis, size) if isinstance(axis, str) else size)
        shapes[tensor.name] = tuple(sizes)
    return tuple(
        SizedTensor(t, shapes[t.name], math.prod(shapes[t.name]) * DTYPES[t.datatype].itemsize)
        for t in inputs
    )


def _guess_axis(
    tensor: TensorType, axes: tuple[int | str | None, ...], index: int, guess: _Guess
) -> int:
    symbol, is_float = str(axes[index]).lower(), tensor.datatype.startswith("FP")
    length = guess.samples if is_float else guess.tokens
    if "batch" in symbol or tensor.datatype == "BYTES":
        return 1
    if "past" in symbol and len(axes) > 2:
        # Only an empty KV cache matches an attention mask that is as long as the tokens.
        return 0
    if "seq" in symbol:
        return guess.tokens
    if len(axes) == 1:
        # Either a batch of numbers or a bare sequence.
        return 1 if guess is _GUESSES[0] else length
    if index == 0:
        return 1
    if len(axes) < 4:
        return length
    channels_last = isinstance(axes[-1], int) and axes[-1] <= _MAX_CHANNELS
    if "channel" in symbol or (index == 1 and not channels_last):
        return guess.channels
    return guess.side if len(axes) == 4 else min(guess.side, _MAX_VOLUME_SIDE)
