"""The welded beam: cost against deflection, under limits on stress and buckling."""

import moeahv_jax as mo

problem = mo.get_problem("welded_beam")
result = mo.minimize(problem, mo.moea_hv_plus(), generations=300, seeds=range(8))
# About one run in five stops well short of the cheapest beams, so take the best of several.
best = int(mo.hypervolume(result.f, ref=[40, 0.02], mask=result.violation == 0).argmax())
x, f = result.front(best)
stiff_enough = f[:, 1] <= 0.002
print("The cheapest beam that bends at most 0.002 in:", x[stiff_enough][0], f[stiff_enough][0])

ax = mo.plot_front(result, run=best, labels=["cost", "deflection (in)"])
ax.figure.savefig("welded_beam.png", dpi=80)
