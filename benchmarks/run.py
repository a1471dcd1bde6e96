"""Run the benchmarks that are named, or all of them, with nothing else running on the machine.

Each prints its figures and records its runs in out/benchmarks.
"""

import json
import sys

import against_libraries
import against_peers
import against_release
import cohort
import estimates
import experiments
import figures
import in_motion
import in_the_bulk
import on_its_own
import on_real_shapes
import trust
import whole_cells
from harness import OUT, cutfem

BENCHMARKS = {
    function.__name__: function
    for function in (
        against_peers.speed,
        against_peers.orders,
        against_peers.heat,
        against_peers.spectrum,
        in_the_bulk.bulk,
        whole_cells.nucleus,
        whole_cells.tissue,
        in_motion.moving,
        in_motion.driven,
        against_libraries.solvers,
        against_release.release,
        on_its_own.scale,
        on_its_own.step90,
        on_its_own.startup,
        on_its_own.methods,
        on_its_own.typed,
        on_its_own.condition,
        on_its_own.files,
        cohort.batch,
        on_its_own.transport,
        on_its_own.cahn_hilliard,
        on_real_shapes.meshes,
        on_real_shapes.cortex,
        on_real_shapes.scan,
        estimates.estimates,
        estimates.estimate_cost,
        experiments.observables,
        experiments.fit,
        experiments.intervals,
        experiments.distances,
        trust.networks,
        trust.diffusion,
    )
}


def main(names: list[str]) -> None:
    if set(names) - set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}")
    for settings in ["grid.cells=640"], *(["method=null", f"method.order={k}"] for k in (2, 3, 4)):
        cutfem("solve", "example1.yaml", *settings)  # warms the caches
    for name in names or BENCHMARKS:
        print(f"\n== {name}: {BENCHMARKS[name].__doc__}", flush=True)
        (OUT / f"{name}.json").write_text(json.dumps(BENCHMARKS[name]()))
    figures.draw()


if __name__ == "__main__":
    main(sys.argv[1:])
