"""Pictures of results. Only `plots` may be imported eagerly, as Matplotlib is slow to import."""
