"""XLA's GPU compiler on a machine without a GPU, and what its output says about speed and memory.

Import this first: it keeps JAX from looking for a card.
"""

import os
import re
from typing import NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

# From NVIDIA's data sheet of the H100 SXM.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-done", "copy-done"),
}
"""Every other operation counts as a kernel."""
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")


def compile_for_gpu(function, *examples):
    (card,) = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices
    on_card = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card),
        jax.eval_shape(lambda *x: x, *examples),
    )
    return (
        jax.jit(function)
        .lower(*shapes)
        .compile(eval(os.environ.get("O", "{}")) | {"xla_gpu_autotune_level": 0})
    )


class Cost(NamedTuple):
    kernels: int = 0
    waits: int = 0
    """Branches, and loops of unknown length: for each, the host reads a flag from the card."""
    moved: int = 0
    """Bytes that the kernels read and write, if each takes its arguments whole."""

    def plus(self, other, times=1):
        return Cost(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    size: int
    operation: str
    operands: list[str]
    attributes: str

    def named(self, attribute):
        return re.search(rf"{attribute}=%([\w.-]+)", self.attributes)[1]

    @property
    def trips(self):
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return found and int(found[1])


def bytes_of(shape):
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", shape)
    cells = lambda lengths: np.prod([int(n) for n in lengths.split(",") if n], dtype=object)
    return sum(int(bits or 8) // 8 * cells(lengths) for _, bits, lengths in arrays)


class Program:
    """A compiled program. A loop of unknown length counts once, and a branch as its dearer side."""

    def __init__(self, compiled):
        self.computations = {}
        for line in compiled.as_text().splitlines():
            if header := re.fullmatch(r"(ENTRY )?%([\w.-]+) .*\{", line):
                instructions = self.computations["ENTRY" if header[1] else header[2]] = {}
            elif found := INSTRUCTION.match(line):
                name, shape, operation, operands, attributes = found.groups()
                operands = re.findall(r"%([\w.-]+)", operands)
                instructions[name] = Instruction(bytes_of(shape), operation, operands, attributes)

    def cost(self, computation="ENTRY"):
        instructions, total = self.computations[computation], Cost()
        for one in instructions.values():
            if one.operation == "while":
                total = total.plus(self.cost(one.named("body")), one.trips or 1)
                total = total.plus(Cost(waits=not one.trips))
            elif one.operation == "conditional":
                sides = re.findall(r"%([\w.-]+)", one.attributes.partition("metadata")[0])
                dearer = max(self.cost(side) for side in sides if side in self.computations)
                total = total.plus(dearer).plus(Cost(waits=1))
            elif one.operation == "call":
                total = total.plus(self.cost(one.named("to_apply")))
            elif one.operation not in FREE:
                sizes = [one.size, *(instructions[name].size for name in one.operands)]
                total = total.plus(Cost(kernels=1, moved=sum(self._touched(one, sizes))))
        return total

    def _touched(self, one, sizes):
        """An array that is updated in place is neither read nor written whole."""
        if one.operation == "fusion":
            inner = self.computations[one.named("calls")]
            for update in inner.values():
                if update.operation == "dynamic-update-slice":
                    part = inner[update.operands[1]].size
                    sizes = [part if size == update.size else size for size in sizes]
        return sizes

    def cost_of_a_pass(self, trips):
        """Through the one loop of this length."""
        every = (one for own in self.computations.values() for one in own.values())
        (loop,) = (one for one in every if one.operation == "while" and one.trips == trips)
        return self.cost(loop.named("body"))
