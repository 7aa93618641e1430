"""Makes an ONNX graph for one recording into one for a padded batch.

A loop cuts each recording to its length, so padding reaches no normalisation and no convolution.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_node = helper.make_node


def over_batches(single: onnx.ModelProto, name: str) -> onnx.ModelProto:
    """Its inputs are `name` [B, T, ...] and `lengths` [B], and its outputs `scores` [B, T', C] and
    `score_lengths` [B]. The scores after a length are 0."""
    inner = onnx.compose.add_prefix_graph(single.graph, "one/")
    (given,), (found,) = inner.input, inner.output
    tail, labels = ([x.dim_value for x in y.type.tensor_type.shape.dim[2:]] for y in (given, found))
    body = helper.make_graph(
        [
            _node("Unsqueeze", ["index", "zero"], ["place"]),
            _node("Gather", [name, "place"], ["row"]),
            _node("Gather", ["lengths", "place"], ["length"]),
            _node("Slice", ["row", "zero", "length", "one"], [given.name]),
            *inner.node,
            _node("Shape", [found.name], ["frames"], start=1, end=2),
            _node("Squeeze", ["frames", "zero"], ["count"]),
            _node("Shape", ["before"], ["width"], start=1, end=2),
            _node("Max", ["width", "frames"], ["widest"]),
            *_padded("before", "width", "wide_before"),
            *_padded(found.name, "frames", "wide_row"),
            _node("Concat", ["wide_before", "wide_row"], ["after"], axis=0),
            _node("Identity", ["goes_on"], ["still_goes_on"]),
        ],
        "recording",
        [
            _value("index", TensorProto.INT64, []),
            _value("goes_on", TensorProto.BOOL, []),
            _value("before", TensorProto.FLOAT, [None, None, *labels]),
        ],
        [
            _value("still_goes_on", TensorProto.BOOL, []),
            _value("after", TensorProto.FLOAT, [None, None, *labels]),
            _value("count", TensorProto.INT64, []),
        ],
        value_info=inner.value_info,
    )
    constants = {
        "zero": np.array([0]),
        "one": np.array([1]),
        "four_zeros": np.zeros(4, np.int64),
        "none": np.zeros((0, 0, *labels), np.float32),
        "true": np.array(True),
    }
    graph = helper.make_graph(
        [
            _node("Size", ["lengths"], ["batch"]),
            _node("Loop", ["batch", "true", "none"], ["scores", "score_lengths"], body=body),
        ],
        "acoustic_model",
        [
            _value(name, TensorProto.FLOAT, ["batch", "time", *tail]),
            _value("lengths", TensorProto.INT64, ["batch"]),
        ],
        [
            _value("scores", TensorProto.FLOAT, ["batch", "frames", *labels]),
            _value("score_lengths", TensorProto.INT64, ["batch"]),
        ],
        [*inner.initializer, *(numpy_helper.from_array(x, k) for k, x in constants.items())],
    )
    options = {"opset_imports": single.opset_import, "ir_version": single.ir_version}
    return helper.make_model(
        graph, functions=single.functions, producer_name="ssvm-torch", **options
    )


def _value(name: str, kind: int, shape: list) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, shape)


def _padded(source: str, width: str, target: str) -> list[onnx.NodeProto]:
    """Scores [N, width, C] as [N, widest, C]."""
    return [
        _node("Sub", ["widest", width], [f"{target}_lack"]),
        _node("Concat", ["four_zeros", f"{target}_lack", "zero"], [f"{target}_pads"], axis=0),
        _node("Pad", [source, f"{target}_pads"], [target]),
    ]
