"""Readers and writers of other programs' formats. They know no method."""
