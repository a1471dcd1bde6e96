"""Problem files: from bytes to a checked `Problem`."""
