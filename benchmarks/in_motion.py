"""A sphere that drifts through the grid, as a formula or a speed says."""

from harness import Record, cutfem, in_turn, median_of, peer, show

_CELLS = 72  # a spacing of 1/24
_STEPS = 48


def _ours(cells: int, steps: int, *settings: str) -> Record:
    settings = f"grid.cells={cells}", f"time.step=1/{steps}", *settings
    record = cutfem("evolve", "translating.yaml", "time.save_every=1", *settings)
    errors = record["species"]["u"]["l2_error"]
    return record | {"l2_error": errors[-1], "largest_l2_error": max(errors)}


def _step(label: str, cells: int, *settings: str) -> Record:
    record = median_of(3, lambda: _ours(cells, _STEPS, "time.save_every=1000", *settings))
    seconds = record["seconds"]["evolve"] / record["steps"]
    print(
        f"{label}: {record['steps']} steps of {1e3 * seconds:.0f} ms, or "
        f"{1e6 * seconds / record['dofs']:.2f} µs for each of {record['dofs']:,} unknowns, "
        f"{record['peak'] / 1e6:.0f} MB"
    )
    return record


def moving() -> Record:
    """A surface that moves: against ngsxfem, and what a step's time depends on."""
    _ours(18, 2)  # warms the cache
    pair = in_turn(
        lambda: _ours(_CELLS, _STEPS), lambda: peer("with_ngsxfem_moving.py", _CELLS, _STEPS), 2
    )
    show("48 steps", pair)
    for key in "l2_error", "largest_l2_error":
        ours, theirs = (pair[who][key] for who in ("cutfem", "peer"))
        print(f"  {key}: {ours:.3e} against {theirs:.3e}")
        if ours > 1.3 * theirs:
            raise RuntimeError(f"cutfem's error is too large: {pair}")
    far = "grid.box=[[-1.5, 10.5], [-1.5, 1.5], [-1.5, 1.5]]", "time.end=12"
    return {
        "against the peer": pair,
        "near": _step("to t = 1", _CELLS),
        "far": _step("to t = 12, in a box four times as long", 4 * _CELLS, *far),
        "fine": _step("half the spacing", 2 * _CELLS),
    }


_SPHERE = "surface.level_set=x^2 + y^2 + z^2 - 1"
_SPEED = "surface.speed=0.2*nx + 0.05*(u - mean(u)) - 0.1*curvature", "surface.keep_volume=true"
_IN_THE_BULK = "equation.species.b={region: inside, initial: 1, flux: u - b}"


def _evolved(cells: int, threads: int, *settings: str) -> Record:
    usual = f"grid.cells={cells}", f"time.step=1/{_STEPS}", "time.save_every=1000"
    species = "equation.species.u={initial: 2 + x*y}"
    record = cutfem("evolve", "translating.yaml", *usual, species, *settings, threads=threads)
    return record | {"step": record["seconds"]["evolve"] / record["steps"]}


def _both(label: str, cells: int, threads: int, *settings: str) -> Record:
    runs: dict[str, list[Record]] = {"given": [], "driven": []}
    for _ in range(3):
        runs["given"].append(_evolved(cells, threads, *settings))
        runs["driven"].append(_evolved(cells, threads, *settings, _SPHERE, *_SPEED))
    given, driven = (sorted(each, key=lambda run: run["step"])[1] for each in runs.values())
    print(
        f"{label}: {given['dofs']:,} and {driven['dofs']:,} unknowns, {given['steps']} and "
        f"{driven['steps']} steps of {1e3 * given['step']:.0f} and {1e3 * driven['step']:.0f} ms, "
        f"{driven['step'] / given['step']:.2f} times as long, {given['peak'] / 1e6:.0f} and "
        f"{driven['peak'] / 1e6:.0f} MB"
    )
    return {"given": given, "driven": driven}


def driven() -> Record:
    """A step that the solution drives against one that is given, and the memory of many."""
    _evolved(18, 2, _SPHERE, *_SPEED, _IN_THE_BULK, "time.end=0.1")  # warms the cache
    found = {
        "two threads": _both("two threads", _CELLS, 2),
        "one thread": _both("one thread", _CELLS, 1),
        "fine": _both("half the spacing", 2 * _CELLS, 2, "time.end=0.5"),
        "bulk": _both("with a bulk", 48, 2, _IN_THE_BULK, "time.end=0.5"),
    }
    far = _evolved(_CELLS, 2, _SPHERE, *_SPEED, "time.end=12")
    print(f"twelve times as far: {far['steps']} steps, {far['peak'] / 1e6:.0f} MB")
    return found | {"far": far}
