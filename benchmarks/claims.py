"""Count the wrong claims of `minimize` on random polyhedral problems, against HiGHS."""

import argparse
import collections

import nsjax
from benchmarks import polyhedra

METHODS = (
    "InteriorPoint",
    "AugmentedLagrangian",
    "QuasiNewton",
    "Bundle",
    "SmearedGradient",
    "CurveSearch",
)
SHOWN = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="problems in each precision")
    parser.add_argument(
        "--precision", nargs="+", choices=polyhedra.LEVELS, default=list(polyhedra.LEVELS)
    )
    parser.add_argument("--method", choices=METHODS, help="by default minimize chooses")
    parser.add_argument(
        "--families", nargs="+", choices=polyhedra.FAMILIES, default=list(polyhedra.FAMILIES)
    )
    parser.add_argument("--no-polish", dest="polish", action="store_false", default=None)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    method = options.method and getattr(nsjax, options.method)()
    seeds = range(options.first_seed, options.first_seed + options.count // len(options.families))

    for dtype in options.precision:
        totals = collections.Counter(dict.fromkeys(("right", *polyhedra.WRONG), 0))
        for family in options.families:
            found = polyhedra.verdicts(family, seeds, dtype, method, options.polish)
            totals.update({verdict: len(members) for verdict, members in found.items()})
            print(f"{dtype}, {family}: {len(found.pop('right', []))} of {len(seeds)} right")
            for verdict, members in sorted(found.items()):
                cases = [polyhedra.draw(family, seed) for seed in members]
                kinds = collections.Counter(f"{case.units} {case.status.name}" for case in cases)
                print(f"  {verdict}: {dict(kinds)}, seeds {members[:SHOWN]}", flush=True)
        print(f"{dtype} in all:", ", ".join(f"{n} {verdict}" for verdict, n in totals.items()))


if __name__ == "__main__":
    main()
