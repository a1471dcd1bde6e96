"""The shipped problem files. This folder installs as `cutfem_cli.examples`."""
