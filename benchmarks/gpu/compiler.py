"""XLA's GPU compiler on a machine without a GPU, and what its output says about speed and memory.

Import this first: it keeps JAX from looking for a card.
"""

import math
import os
import re
from typing import NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import jax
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


def on_the_card():
    (card,) = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices
    return jax.sharding.make_single_device_sharding(card)


def finished(lowered):
    """Without a card there is nothing to tune on."""
    return lowered.compile({"xla_gpu_autotune_level": 0})


def compile_for_gpu(function, *examples):
    card, shapes = on_the_card(), jax.eval_shape(lambda *x: x, *examples)
    return finished(
        jax.jit(function).lower(*jax.tree.map(lambda x: x.update(sharding=card), shapes))
    )


class Cost(NamedTuple):
    kernels: int = 0
    waits: int = 0
    """Branches, and loops of unknown length: for each, the host reads a flag from the card."""
    moved: int = 0
    """Bytes that the kernels read and write, if each takes its arguments whole."""
    in_float64: int = 0

    def plus(self, other, times=1):
        return Cost(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def size(self):
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        cells = lambda lengths: math.prod(int(n) for n in lengths.split(",") if n)
        return sum(int(bits or 8) // 8 * cells(lengths) for bits, lengths in arrays)

    def named(self, attribute):
        return re.search(rf"{attribute}=%([\w.-]+)", self.attributes)[1]

    @property
    def trips(self):
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return found and int(found[1])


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
                instructions[name] = Instruction(shape, operation, operands, attributes)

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
                wide = any("f64[" in part.shape for part in self._parts(one).values())
                total = total.plus(Cost(1, 0, sum(self._touched(one, sizes)), wide))
        return total

    def _parts(self, one):
        return self.computations[one.named("calls")] if one.operation == "fusion" else {"": one}

    def _touched(self, one, sizes):
        """An array that is sliced, or updated in place, is neither read nor written whole."""
        parts = self._parts(one) if one.operation == "fusion" else {}
        for part in parts.values():
            if part.operation in ("dynamic-slice", "dynamic-update-slice"):
                whole, update, *_ = (parts[name].size for name in part.operands)
                touched = part.size if part.operation == "dynamic-slice" else update
                sizes = [touched if size == whole else size for size in sizes]
        return sizes

    def cost_of_a_pass(self, trips):
        """Through the one loop of this length."""
        every = (one for own in self.computations.values() for one in own.values())
        (loop,) = (one for one in every if one.operation == "while" and one.trips == trips)
        return self.cost(loop.named("body"))
