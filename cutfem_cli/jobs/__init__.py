"""Independent pieces of work, here or on a Dask cluster, with a journal to resume from."""
