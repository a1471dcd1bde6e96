"""From a surface and a grid to the active mesh."""
