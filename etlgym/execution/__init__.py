"""Running work locally, in child processes or on Dask, with a journal of finished results."""
