"""Measure diffpop's speed on this machine: python examples/benchmarks/run.py [NAME ...].

Each benchmark has a process of its own and no compilation cache, so first calls are honest.
It runs on JAX's default device, and exits with 1 if a benchmark fails, or if diffpop and a
baseline give different answers.
"""

import argparse
import json
import os
import platform
import sys
from importlib import import_module, metadata
from pathlib import Path

from timing import alone

BENCHMARKS = {
    "ndumu": "ensembles.ndumu",
    "rhino": "ensembles.rhino",
    "gradient": "ensembles.gradient",
    "embedding": "ensembles.embedding",
    "stages": "moves.of_stages",
    "migration": "moves.of_regions",
    "landscape": "moves.landscape",
    "open_landscape": "moves.open_landscape",
    "matrices": "matrices.run",
    "mesh": "meshes.run",
    "databases": "databases.run",
    "fits": "fits.run",
    "particles": "filters.particles",
    "growth": "scale.growth",
    "regions": "scale.regions",
    "sweep": "scale.sweep",
    "memory": "scale.memory",
    "assess": "assessment.run",
    "policies": "policies.run",
    "fisheries": "fisheries.run",
}


def machine() -> dict:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ("diffpop", "jax", "jaxlib", "numba", "numpy", "scipy")
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "platform": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "driver": " ".join(jax.devices()[0].client.platform_version.split()),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: metadata.version(package) for package in packages},
    }


def measure(name: str) -> list[dict]:
    import jax

    module, function = BENCHMARKS[name].split(".")
    rows = getattr(import_module(module), function)()
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        rows[-1]["peak_device_gigabytes"] = peak / 1e9
    return rows


def attempted(name: str) -> list[dict]:
    """One benchmark that fails, as for want of memory, must not lose the others."""
    try:
        return alone(measure, name)
    except Exception as error:
        return [{"workload": name, "error": f"{type(error).__name__}: {error}", "agrees": False}]


def describe(row: dict) -> str:
    lines = [row["workload"] + (f", against: {row['baseline']}" if "baseline" in row else "")]
    if "target" in row:
        ratio, target = row["baseline_seconds"] / row["ours_seconds"], row["target"]
        verdict = "met" if ratio >= target else "MISSED"
        if target < 1:
            lines.append(f"costs {1 / ratio:.2f} times as much; at most {1 / target:g}: {verdict}")
        else:
            lines.append(f"{ratio:.1f} times as fast; target {target:g}: {verdict}")
    rest = {k: v for k, v in row.items() if k not in ("workload", "baseline", "target")}
    lines.append(
        ", ".join(f"{k} {v:.4g}" if type(v) is float else f"{k} {v}" for k, v in rest.items())
    )
    return "\n    ".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--json", type=argparse.FileType("x"), help="A new file for the results.")
    options = parser.parse_args()
    for name in set(options.names) - set(BENCHMARKS):
        parser.error(f"{name} is not one of {', '.join(BENCHMARKS)}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    # Some benchmarks start processes of their own, which need room on a GPU too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    setting, rows = alone(machine), []
    print(", ".join(f"{name}: {value}" for name, value in setting.items()), flush=True)
    for name in options.names or BENCHMARKS:
        for row in attempted(name):
            rows.append(row)
            print(describe(row), flush=True)
    if options.json:
        with options.json as file:
            json.dump({"machine": setting, "results": rows}, file, indent=2)
    if setting["platform"] != "cpu":
        print("\nWe have no accelerator. Please send diffpop's maintainers this line:")
        print(json.dumps({"machine": setting, "results": rows}))
    return int(not all(row.get("agrees", True) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
