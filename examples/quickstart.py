"""MOEA-HV on DTLZ2 for eight seeds, and a picture of its front and its progress."""

from matplotlib import pyplot

import moeahv_jax as mo

problem = mo.get_problem("dtlz2")
result = mo.minimize(problem, mo.moea_hv(), generations=600, seeds=range(8), history=True)
quality = mo.score(problem, result)
print(result)
print(f"HV {quality.hv.mean():.4f}, IGD {quality.igd.mean():.4f}")

figure = pyplot.figure(figsize=(9, 3.8), layout="constrained")
mo.plot_front(result, problem, ax=figure.add_subplot(1, 2, 1, projection="3d"))
mo.plot_history(result, ax=figure.add_subplot(1, 2, 2)).set_ylim(0.5, 0.575)
figure.savefig("quickstart.png", dpi=100)
