"""What the formulas of a problem say by themselves, with no mesh. Start with `system`."""
