"""The order of 32 spot welds on a panel: path length against energy and thermal distortion."""

from pathlib import Path

from matplotlib import pyplot

import moeahv_jax as mo

(points,) = mo.read_points(Path(__file__).with_name("weld_points.csv"))
result = mo.minimize(mo.weld_path(points), mo.moea_hv_plus(), generations=2000)
orders, f = result.front()
print(result)

figure = pyplot.figure(figsize=(11, 3.5), layout="constrained")
ax = figure.add_subplot(1, 3, 1, xlabel="length (m)", ylabel="distortion", title="the front")
figure.colorbar(ax.scatter(f[:, 0], f[:, 2], c=f[:, 1], s=14), label="energy (J)")
for panel, (title, row) in enumerate(
    [("shortest", f[:, 0].argmin()), ("coolest", f[:, 2].argmin())]
):
    ax = figure.add_subplot(1, 3, 2 + panel, aspect="equal", xlabel="x (m)", ylabel="z (m)")
    ax.plot(*points[orders[row]][:, [0, 2]].T, "o-", lw=0.8, ms=4)
    ax.set_title(
        f"{title}: {f[row, 0]:.1f} m, {f[row, 1]:.0f} J, distortion {f[row, 2]:.2f}", size=10
    )
figure.savefig("weld_path.png", dpi=100)
