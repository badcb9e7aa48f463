"""How far the model moves N, on a police register of 1,880 people (van der Heijden et al. 2003)."""

import crjax as cj

register = cj.OneList(times=[1, 2, 3, 4, 5, 6], frequencies=[1645, 183, 37, 13, 1, 1])
for model, method in [
    (cj.TruncatedPoisson(), "mle"),
    (cj.TruncatedPoisson(one_inflated=True), "mle"),
    (cj.TruncatedGeometric(), "exact"),
    (cj.TruncatedNegativeBinomial(), "mle"),
    (cj.TruncatedNegativeBinomial(one_inflated=True), "gibbs"),
    (cj.Zelterman(), "auto"),
    (cj.Chao(), "auto"),
]:
    name = model.name + (", one-inflated" if getattr(model, "one_inflated", False) else "")
    try:
        print(f"{name}: {repr(cj.fit(model, register, method)).splitlines()[0]}")
    except cj.Error as problem:
        print(f"{name}: {problem}")
