"""One interface to the workers: in process, or MPI master and workers."""
