"""A sphere that drifts through the grid."""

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
