"""The yearly flow of the Nile as a drifting level under noise, with both variances unknown.

Durbin and Koopman give Q = 1469.1 and R = 15099. The data (Cobb, 1978) come with statsmodels.
"""

from statsmodels.datasets import nile

import amle

m = amle.Model("Nile", time_unit="year")
level = m.disturbance("level", unit="1e8 m3")
m.measure("volume", level)

fit = amle.fit(m, nile.load_pandas().data)
print(fit.summary())
print("\nProfile intervals", fit.intervals(kind="profile")[["estimate", "lower", "upper"]].round(), sep="\n")
print(f"\nThe sharpest fall in the level comes after {fit.disturbances()['level_z'].idxmin():.0f}.")
fit.save("nile.png")
