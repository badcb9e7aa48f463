import gc
import itertools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

from crjax.drivers.common import compiling
from crjax.numerics.form import FORM

# Most tests wait for the compiler, so it optimises only what `checks.fast` marks.
QUICK_COMPILING = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
)


def known_flags(flags):
    """XLA ends the process at a flag that it does not know, so each is tried in another."""

    def known(flag):
        command = [sys.executable, "-c", "import jax; jax.devices()"]
        trial = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
        return trial.returncode == 0

    with ThreadPoolExecutor() as threads:
        return list(itertools.compress(flags, threads.map(known, flags)))


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(known_flags(QUICK_COMPILING))
# The workers already fill the cores, where XLA's own threads would only slow them.
os.environ.setdefault("PJRT_NPROC", "1")
gc.set_threshold(100_000)

# Tracing only the CPU's form saves time. Tests of the GPU's form, or of the choice, set theirs.
FORM.set_global("serial")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """The workers and their children share what they compile, for this run alone."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["CRJAX_NO_CACHE"] = "1"
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


@pytest.fixture(autouse=True, scope="module")
def _skip_old_objects_in_collections():
    _free_programs_if_many()
    gc.freeze()


def _free_programs_if_many():
    """Each compiled program maps memory, and XLA aborts at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        compiling._remembered.cache_clear()
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(params=["serial", pytest.param("parallel", marks=pytest.mark.thorough)])
def form(request):
    """The test runs in the CPU's form, and again in the GPU's."""
    FORM.set_global(request.param)
    yield request.param
    FORM.set_global("serial")


@pytest.fixture
def gpu_form():
    FORM.set_global("parallel")
    yield
    FORM.set_global("serial")
