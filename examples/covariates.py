"""Animals whose capture depends on their size and sex: one fit, and what ignoring them costs."""

import jax

import crjax as cj

design = cj.LogisticDesign(
    300, -1.4, occasions=5, covariates=["normal", "binary"], slopes=[0.8, -1]
)
with jax.enable_x64(True):
    data = cj.simulate(jax.random.key(0), design, histories=True)
print(cj.fit(cj.Huggins(), data), end="\n\n")

study = cj.Study({"size and sex": design}, {"huggins": cj.Huggins(), "M0": cj.M0()}, 2000)
print(cj.run_study(study))
