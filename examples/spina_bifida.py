"""Infants with spina bifida on three lists in New York State (Madigan and York 1997).

The lists are birth certificates, death certificates and rehabilitation records.
"""

import crjax as cj

people = {"100": 247, "010": 49, "001": 60, "110": 142, "101": 112, "011": 4, "111": 12}
data = cj.Histories(
    [list(map(int, on)) for on in people],
    list(people.values()),
    lists=["births", "deaths", "rehabilitation"],
)

print(graphs := cj.fit(cj.Graphs(), data), end="\n\n")
print(cj.highest_interaction(graphs, -1, 1), end="\n\n")
for name, model in [
    ("independence", cj.LogLinear()),
    ("the terms that BIC chooses", cj.LogLinear("bic")),
    ("the default, all pairs", cj.LogLinear("auto")),
    ("latent classes", cj.Latent()),
]:
    print(f"{name}: {repr(cj.fit(model, data)).splitlines()[0]}")
