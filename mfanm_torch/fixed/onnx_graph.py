"""An ONNX graph under construction, and the torch tensors that its values stand for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

_OPSET, _IR_VERSION = 18, 8


@dataclass
class Graph:
    """Tensors are those of one run on a batch of 1. Each is a value of the graph if it depends on
    the inputs, and a constant otherwise. A value's first axis is the batch.
    """

    nodes: dict[tuple[Any, ...], onnx.NodeProto] = field(default_factory=dict)
    constants: dict[tuple[Any, ...], onnx.TensorProto] = field(default_factory=dict)
    inputs: list[onnx.ValueInfoProto] = field(default_factory=list)
    # By `id`, with the tensor itself so that no other takes its `id`.
    values: dict[int, tuple[Tensor, str]] = field(default_factory=dict)
    # What each result of `reshaped` was made of, and the shape of that.
    origins: dict[str, tuple[str, tuple[int, ...]]] = field(default_factory=dict)
    # The parts of each stack, by its name and axis.
    stacks: dict[tuple[str, int], list[Tensor]] = field(default_factory=dict)
    # What each slice was cut from, and the limits by axis.
    slices: dict[str, tuple[str, dict[int, tuple[int, ...]]]] = field(default_factory=dict)

    def add_input(self, name: str, example: Tensor) -> None:
        self.inputs.append(_described(name, example))
        self.bind(example, name)

    def bind(self, tensor: Tensor, name: str) -> None:
        if tensor.shape[:1] != (1,):
            raise NotImplementedError(f"the batch must stay the first axis, got {tensor.shape}")
        self.values[id(tensor)] = tensor, name

    def varies(self, operand: Any) -> bool:
        return id(operand) in self.values

    def name(self, operand: Any, dtype: torch.dtype | None = None) -> str:
        """That of a tensor, a number or a list of whole numbers, in `dtype` if one is given."""
        if not self.varies(operand):
            array = torch.as_tensor(operand, dtype=dtype).detach().cpu().numpy()
            key = array.dtype, array.shape, array.tobytes()
            if key not in self.constants:
                self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
            return self.constants[key].name
        name = self.values[id(operand)][1]
        if dtype is None or dtype == operand.dtype:
            return name
        return self.add("Cast", name, to=_element_type(dtype))

    def batched(self, operand: Tensor, dtype: torch.dtype | None = None) -> str:
        """As `name`, for operators that do not broadcast: a constant is repeated for the batch."""
        if self.varies(operand):
            return self.name(operand, dtype)
        batch = self.add("Shape", self.inputs[0].name, end=1)
        shape = self.add("Concat", batch, self.name(operand.shape[1:], torch.int64), axis=0)
        return self.add("Expand", self.name(operand, dtype), shape)

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        """The output of a node. One that is there already is used again."""
        return self.add_with_outputs(operator, inputs, 1, attributes)[0]

    def add_with_outputs(
        self, operator: str, inputs: tuple[str, ...], count: int, attributes: dict[str, Any]
    ) -> list[str]:
        key = operator, inputs, repr(attributes)
        if key not in self.nodes:
            outputs = [f"v{len(self.nodes)}_{index}" for index in range(count)]
            self.nodes[key] = helper.make_node(operator, inputs, outputs, **attributes)
        return list(self.nodes[key].output)

    def reshaped(self, name: str, before: tuple[int, ...], after: tuple[int, ...]) -> str:
        """A run of changes of shape becomes one node, or none."""
        name, before = self.origins.get(name, (name, before))
        if tuple(before) == tuple(after):
            return name
        result = self.add("Reshape", name, self.name([-1, *after[1:]]))
        self.origins[result] = name, before
        return result

    def model(self, outputs: dict[str, Tensor], properties: dict[str, str]) -> onnx.ModelProto:
        """The nodes and constants that the `outputs` need."""
        ends = [
            helper.make_node("Identity", [self.batched(own)], [name])
            for name, own in outputs.items()
        ]
        nodes, needed = [], set(outputs)
        for node in reversed([*self.nodes.values(), *ends]):
            if needed.intersection(node.output):
                nodes.append(node)
                needed.update(node.input)
        graph = helper.make_graph(
            nodes[::-1],
            "paths",
            self.inputs,
            [_described(name, own) for name, own in outputs.items()],
            [own for own in self.constants.values() if own.name in needed],
        )
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="mfanm-torch",
        )
        helper.set_model_props(model, properties)
        return model


def _element_type(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(str(dtype).removeprefix("torch.")))


def _described(name: str, example: Tensor) -> onnx.ValueInfoProto:
    shape = ["batch", *example.shape[1:]]
    return helper.make_tensor_value_info(name, _element_type(example.dtype), shape)
