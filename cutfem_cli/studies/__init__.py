"""What the commands compute: a solve, and studies made of many."""
