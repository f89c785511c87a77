"""Running work: threads, passes over rows in memory or on dask, and progress."""
