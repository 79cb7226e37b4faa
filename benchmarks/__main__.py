import argparse
import compileall
import os
import platform
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

BENCHMARKS = {
    "calibration": "calibration.real",
    "simulated-calibration": "calibration.simulated",
    "decoys": "first_level.decoys",
    "group-calibration": "group_calibration.mixed_effects",
    "unequal-groups": "spread_calibration.unequal_groups",
    "robust": "spread_calibration.robust",
    "repeated-calibration": "repeated_calibration.rates",
    "permutation": "group_calibration.permutation",
    "study": "study.whole_study",
    "reference": "first_level.reference",
    "long": "first_level.long_run",
    "conditions": "first_level.many_conditions",
    "grayordinates": "first_level.grayordinates",
    "betaseries": "first_level.betaseries",
    "report": "first_level.report",
    "realignment": "realignment.one_run",
    "small": "overhead.small_study",
    "many-subjects": "overhead.many_subjects",
    "planning": "overhead.planning",
    "group": "group.mixed_effects",
    "biobank": "group.biobank",
    "repeated": "group.repeated_measures",
    "tfce": "group.tfce",
    "response-fit": "response_fit.against_scipy",
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].split(": ")[1] if names else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description="Run bidslin's benchmarks. Keep the machine otherwise idle.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, help="keep the generated inputs (8 GB) here, for later runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(
        f"{processor()}, {os.cpu_count()} cores, bidslin {version('bidslin')}, nilearn {version('nilearn')}"
    )
    # pip does this for the peers, but not for a checkout.
    compileall.compile_dir(Path(__file__).parents[1] / "bidslin", quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names or BENCHMARKS:
            print(f"\n## {name}\n", flush=True)
            module, function = BENCHMARKS[name].split(".")
            getattr(import_module(f"benchmarks.{module}"), function)(
                (arguments.data or Path(scratch)).absolute()
            )


if __name__ == "__main__":
    main()
