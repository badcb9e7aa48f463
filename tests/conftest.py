import gc
import os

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


@pytest.fixture(autouse=True, scope="module")
def _skip_old_objects_in_collections():
    gc.freeze()
