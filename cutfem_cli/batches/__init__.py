"""`batch`: one study for each of many cases."""
