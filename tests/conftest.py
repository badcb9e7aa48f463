import gc
import os
import tempfile

import jax
import pytest

# Most tests wait for the compiler, so it optimises only what `checks.fast` marks. The workers
# already fill the cores, where XLA's own threads would only slow them.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
os.environ.setdefault("PJRT_NPROC", "1")
gc.set_threshold(100_000)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """The workers and their children share what they compile, for this run alone."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


@pytest.fixture(autouse=True, scope="module")
def _skip_old_objects_in_collections():
    gc.freeze()
