"""The three cases of Gazey and Staley (1986), with the printed values above each."""

import crjax as cj

print("A simulated population of 10,000. Printed: mean 10355, median 9700-9750, 5650 to 18600.")
simulated = cj.read("simulated")
print(cj.fit(cj.Sequential(cj.Tabulated.grid(3000, 28_000, 501)), simulated), end="\n\n")
for model, printed in [
    (cj.Schnabel(), "8688, 5256 to 25035"),
    (cj.SchnabelModified(), "8019, 4964 to 16814"),
    (cj.Schumacher(), "8498, 5596 to 17652"),
    (cj.DeLury(), "8681"),
]:
    found = "{estimate:.0f}, {lower:.0f} to {upper:.0f}".format(
        **cj.fit(model, simulated, interval="t" if "t" in model.intervals else None).estimates["N"]
    )
    print(f"{model.name:18}printed {printed:20} | {found}")

print("\nMud turtles. Printed: mean 1574, median 1300-1310, 560 to 4210; at least 640.")
print(cj.fit(cj.Sequential(cj.Tabulated.grid(200, 8200, 801)), cj.read("mud-turtles")))

print("\nNuttall's cottontail in 1974 and 1975. Printed: it increased with probability 0.29.")
earlier, later = (cj.fit(cj.Sequential(), cj.read(f"nuttall-{year}")) for year in (1974, 1975))
print(cj.contrast(earlier, later))
print("\nIf it did not change, 1974 is the prior of 1975.")
print(cj.update(earlier, later.data))
