"""The welded beam: cost against deflection, under limits on stress and buckling."""

import moeahv_jax as mo

result = mo.minimize(mo.get_problem("welded_beam"), mo.moea_hv_plus(), generations=300)
x, f = result.front()
stiff_enough = f[:, 1] <= 0.002
print("The cheapest beam that bends at most 0.002 in:", x[stiff_enough][0], f[stiff_enough][0])

ax = mo.plot_front(result, labels=["cost", "deflection (in)"])
ax.figure.savefig("welded_beam.png", dpi=80)
