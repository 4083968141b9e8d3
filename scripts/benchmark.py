"""Run the benchmark topics in scripts/benchmarks/, on one core and on all.

Each topic runs in a new process with no compilation cache, so compile times are real. Compare
ratios within one table: absolute times depend on the machine and on what else it is doing.
"""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

TOPICS = sorted(path.stem for path in (Path(__file__).parent / "benchmarks").glob("[!_]*.py"))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"default: all of {', '.join(TOPICS)}")
    parser.add_argument("--cores", choices=["one", "all", "both"], default="both")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument(
        "--yardstick",
        default=os.environ.get("JAXTAUFE_YARDSTICK"),
        metavar="FILE",
        help="a file with a hand-written kernel to compare with; see benchmarks/_simulators.py",
    )
    published = parser.add_argument_group("the topic `published`; see benchmarks/published.py")
    published.add_argument(
        "--models",
        default=os.environ.get("JAXTAUFE_MODELS"),
        metavar="FOLDER",
        help="model files, with their end times in an INDEX.tsv of the columns file and t_end",
    )
    published.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="only the models with this in their file name; may be repeated",
    )
    published.add_argument("--t-end", type=positive, help="one end time for all models")
    published.add_argument(
        "--budget",
        type=positive,
        default=2.0,
        metavar="SECONDS",
        help="shorten each model to about this much exact simulation (default: %(default)g)",
    )
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for topic in set(options.topics) - set(TOPICS):
        parser.error(f"unknown topic {topic!r}; choose from {', '.join(TOPICS)}")
    if options.yardstick and not Path(options.yardstick).is_file():
        parser.error(f"there is no file {options.yardstick!r}")
    if options.models and not Path(options.models).is_dir():
        parser.error(f"there is no folder {options.models!r}")
    return options


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError(text)
    return float(text)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def run_topic(options: argparse.Namespace) -> None:
    """Measure one topic in this process. The cores are fixed before JAX starts its threads."""
    if options.cores == "one":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    import jaxtaufe

    devices = jax.devices()
    print(
        f"\n=== {options.topics[0]}: {usable_cores()} core(s), {len(devices)} × "
        f"{devices[0].device_kind}, jaxtaufe {jaxtaufe.__version__}, JAX {jax.__version__} ==="
    )
    importlib.import_module(f"benchmarks.{options.topics[0]}").measure(options)


def run_all(options: argparse.Namespace) -> int:
    print(f"{processor()}, {usable_cores()} core(s)")
    print(f"{platform.system()} {platform.machine()}, Python {platform.python_version()}")
    settings = ["one", "all"] if options.cores == "both" else [options.cores]
    if "one" in settings and not hasattr(os, "sched_setaffinity"):
        print("This system cannot hold a process to one core, so all are used.")
        settings = ["all"]
    if usable_cores() == 1:
        settings = settings[:1]
    passed_on = ["--quick"] * options.quick
    for name in ("yardstick", "models", "t_end", "budget"):
        if value := getattr(options, name):
            passed_on.append(f"--{name.replace('_', '-')}={value}")
    passed_on += [f"--only={name}" for name in options.only]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    failed = []
    for topic in options.topics or TOPICS:
        for cores in settings:
            sys.stdout.flush()
            command = [sys.executable, "-u", __file__, topic, "--child", "--cores", cores]
            if subprocess.run([*command, *passed_on], env=environment).returncode:
                failed.append(f"{topic} ({cores})")
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    arguments = parse_arguments()
    sys.exit(run_topic(arguments) if arguments.child else run_all(arguments))
