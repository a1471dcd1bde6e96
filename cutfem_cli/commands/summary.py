"""The readable summary of a result."""

from ..results.tables import Summary, as_text, method_label, tables_of

_SCALING = """\
κ is the largest eigenvalue of the matrix over the smallest non-zero one. It is scaled as in
the paper's table: κ/cells², with the cells along the box's longest side. That is not κ·h²."""
_MOST_FRAMES = 11


def summary_text(command: str, summary: Summary) -> str:
    blocks = []
    if "dofs" in summary:
        blocks.append("\n".join(f"{label:<9}{text}" for label, text in _facts(summary)))
    if command == "condition":
        positions = f"\nThe surface takes {summary['samples']} positions along the cell diagonal."
        blocks.append(_SCALING + positions * (summary["samples"] > 1))
    tables = tables_of(command, summary)
    if command == "evolve":
        for table in tables:
            every = -(-(len(table.rows) - 1) // (_MOST_FRAMES - 1)) or 1
            table.rows[:] = table.rows[:-1:every] + table.rows[-1:]
    return "\n\n".join(filter(None, [*blocks, as_text(tables)]))


def _facts(s: Summary) -> list[tuple[str, str]]:
    facts = [
        ("Surface", f"area {s['area']:.7g}, {s['components']} piece{'s' * (s['components'] > 1)}"),
        (
            "Grid",
            f"{s['cells']} cells, h = {s['h']:.4g}, {s['tetrahedra']:,} tetrahedra, "
            f"{s['dofs']:,} unknowns",
        ),
        ("Method", method_label(s)),
    ]
    if "residual" in s:
        count = f"{s['iterations']} iteration{'s' * (s['iterations'] != 1)}"
        facts.append(("Solver", f"{s['solver']}, {count}, residual {s['residual']:.1e}"))
    if s.get("l2_error") is not None:
        energy = "" if s["energy_error"] is None else f", energy {s['energy_error']:.4e}"
        facts.append(("Errors", f"L2 {s['l2_error']:.4e}, H1 {s['h1_error']:.4e}{energy}"))
    if "times" in s:
        facts.append(
            ("Time", f"0 to {s['times'][-1]:g} in {s['steps']:,} steps, {len(s['times'])} frames")
        )
    return facts
