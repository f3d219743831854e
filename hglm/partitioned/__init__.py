"""Tables that are larger than memory, on Dask. Needs the ``dask`` extra."""
