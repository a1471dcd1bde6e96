"""Elliott and Ranner's problem, in the unit ball and on its surface."""

from harness import Record, brief, cutfem, in_turn, peer, show


def _ours(cells: int) -> Record:
    record = cutfem("solve", "bulk_surface.yaml", f"grid.cells={cells}")
    return record | {"iterations": record["linear_iterations"]}


def bulk() -> Record:
    """A bulk coupled to its surface: against ngsxfem, and at 20 million unknowns."""
    pair = in_turn(lambda: _ours(160), lambda: peer("with_ngsxfem_in_bulk.py", 160))
    show("160 cells", pair)
    for name in "uv":
        ours, theirs = (pair[who]["species"][name]["l2_error"] for who in ("cutfem", "peer"))
        print(f"  L2 error of {name}: {ours:.3e} against {theirs:.3e}")
        if not 0.8 < ours / theirs < 1.3:
            raise RuntimeError(f"the two programs disagree: {pair}")
    large = _ours(512)
    print(f"512 cells: {brief(large)}")
    return {"160": pair, "512": large}
