"""Where release 0.1 kept `HealpixImage`. It remains so that images pickled by that release still open."""
