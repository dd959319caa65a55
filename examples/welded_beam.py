"""The welded beam: cost against deflection, under limits on stress and buckling."""

import moeahv_jax as mo

problem = mo.get_problem("welded_beam")
result = mo.minimize(problem, mo.moea_hv_plus(), generations=300, seeds=range(8))
# About one run in five stops well short of the cheapest beams, so take all runs together.
beam = result.choose(target={"f2": 0.002}, run=None)
print("The beam that bends about 0.002 in:", beam.x, beam.f)

ax = mo.plot_front(result, run=None, labels=["cost", "deflection (in)"], mark=beam)
ax.figure.savefig("welded_beam.png", dpi=80)
