"""The kernels that a CPU compiles for a run, each of which takes about 15 ms, by their source."""

import collections
import re
import sys
from collections.abc import Iterator

import numpy as np

import moeahv_jax as mo
from benchmarks.reporting import Lines
from moeahv_jax.runner.batch import Plan
from moeahv_jax.runner.drive import compile_all
from moeahv_jax.runner.minimize import make_jobs, start_drivers

# They leave 3% for the differences between processors.
LIMITS = {"moea_hv": 347, "moea_hv_plus": 412, "moea_hv_gradient": 528}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?: .*\n)*)", re.M)
_INSTRUCTION = re.compile(r" +(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)")
_NO_CODE = re.compile("parameter|constant|tuple|get-tuple-element|bitcast|copy|opt-barrier")


def _sources(hlo: str) -> dict[str, str]:
    """For each stack frame, the innermost function that is not a primitive's or JAX's."""

    def table(name: str) -> dict[str, str]:
        found = re.search(rf"^{name}\n((?:\d.*\n)*)", hlo, re.M)
        return dict(line.split(" ", 1) for line in found[1].splitlines()) if found else {}

    files, functions, places = map(table, ("FileNames", "FunctionNames", "FileLocations"))
    sources: dict[str, str] = {}
    for number, frame in table("StackFrames").items():
        place, parent = re.findall(r"\d+", frame)
        file, function = re.findall(r"\d+", places[place])[:2]
        is_ours = re.search(r"moeahv_jax/(?!_backend|_cache|_util)", files[file])
        outer = sources.get(str(int(parent) - 1), "other")
        sources[number] = functions[function].strip('"').split(".<")[0] if is_ours else outer
    return sources


def kernels(hlo: str) -> Iterator[str]:
    """The source of each native loop and each distinct fusion. XLA compiles equal ones once."""
    computations, sources, seen = dict(_COMPUTATION.findall(hlo)), _sources(hlo), set()

    def within(name: str, outer: str) -> Iterator[str]:
        for opcode, rest in _INSTRUCTION.findall(computations[name]):
            called = [one for one in re.findall(r"%([\w.-]+)", rest) if one in computations]
            frame = re.search(r"stack_frame_id=(\d+)", rest)
            source = sources[frame[1]] if frame else outer
            if opcode in ("while", "conditional", "call"):
                yield from [source] * ("xla_cpu_small_call" in rest)
                for one in called:
                    yield from within(one, source)
            elif not _NO_CODE.fullmatch(opcode):
                body = computations[called[0]] if called else rest
                if (code := re.sub(r"%[\w.-]+|, metadata=\{.*", "", body)) not in seen:
                    seen.add(code)
                    yield source

    return within(re.findall(r"^ENTRY %(\S+)", hlo, re.M)[0], "other")


def kernels_by_phase(name: str) -> dict[str, list[str]]:
    """Of one seed on DTLZ2, step by step."""
    plan = Plan(np.zeros(1, np.uint32), generations=600)
    jobs = make_jobs([mo.get_problem("dtlz2")], [[getattr(mo, name)()]], plan)
    compile_all(drivers := start_drivers(jobs, plan))
    phases = collections.defaultdict(list)
    for (phase, *_), program in drivers[0].programs.compiled.items():
        phases[phase.__name__] += kernels(program.compiled.as_text())
    return phases


def table() -> Lines:
    yield ["Algorithm", "Kernels", "Limit", "Of those, shared by all problems"]
    for name, limit in LIMITS.items():
        phases = kernels_by_phase(name)
        total = sum(map(len, phases.values()))
        for phase, sources in phases.items():
            counts = (f"{at} {n}" for at, n in collections.Counter(sources).most_common(12))
            print(f"{name}, {phase} {len(sources)}:", ", ".join(counts), file=sys.stderr)
        if not 0 < total <= limit:
            sys.exit(f"{name} has {total} kernels, and its limit is {limit}.")
        yield [name, str(total), str(limit), str(len(phases["decide"]))]
